<?xml version="1.0" encoding="UTF-8"?>
<!-- A plant behind a 10 Mbit/s link. `netqsip lab` runs with this policy. -->
<policy version="1">
  <!-- A little under the real rate, so that the queue forms here and not at the carrier. -->
  <link rate="9500kbit"/>

  <class name="control" dscp="CS6" share="5%"/>
  <class name="expedited" dscp="EF" share="30%"/>
  <class name="assured" dscp="AF41" share="20%"/>
  <class name="best-effort" dscp="0" share="40%"/>

  <rule topic="steer/*" class="expedited" bandwidth="512kbit"/>
  <rule topic="alarms" class="expedited" bandwidth="64kbit" importance="10"/>
  <rule transport-priority="32-45" class="assured" bandwidth="1mbit" when-full="reject"/>
</policy>
