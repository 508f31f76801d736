<?xml version="1.0" encoding="UTF-8"?>
<!-- A ROS 2 robot's uplink. ROS 2 announces no transport priority, so the rules go by name. -->
<policy version="1">
  <link rate="4mbit" downlink="8mbit"/>

  <class name="control" dscp="CS6" share="5%"/>
  <class name="motion" dscp="EF" share="20%" queue="20ms"/>
  <class name="video" dscp="AF41" share="50%"/>
  <class name="best-effort" dscp="0" share="25%"/>

  <rule topic="/odom" class="motion" bandwidth="400kbit" importance="10"/>
  <rule topic="/dock" class="motion" bandwidth="64kbit"/>
  <rule topic="/camera/*" class="video" bandwidth="auto"/>
</policy>
