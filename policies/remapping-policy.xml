<?xml version="1.0" encoding="UTF-8"?>
<!-- Rules by what applications ask for, for a carrier that honours AF11 but not EF. -->
<policy version="1">
  <link rate="100mbit"/>

  <class name="control" dscp="CS6" share="1%"/>
  <class name="premium" dscp="AF11" share="30%"/>
  <!-- Telephones on the same link mark their own packets. -->
  <class name="voice" dscp="CS5" share="10%" trust="true"/>

  <!-- Priority 46 leaves as DSCP 10, with 500 bytes every 10 ms: 400 kbit/s. -->
  <rule transport-priority="46" class="premium" burst-size="500" resolution="10ms"/>
  <rule max-latency-budget="20ms" class="premium" bandwidth="auto"/>
  <rule max-deadline="100ms" partition="cell/*" class="premium" bandwidth="2mbit"/>
</policy>
