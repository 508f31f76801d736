<?xml version="1.0" encoding="UTF-8"?>
<!-- A ROS 2 robot on a mobile link. It calls its hub, and needs no open port. -->
<netqsip version="1">
  <site name="robot1" key="site.key"/>
  <lan domain="0" interface="eth0"/>
  <wan interface="wwan0"/>
  <peer name="hub" address="hub.example.org"
        fingerprint="sha256:2222222222222222222222222222222222222222222222222222222222222222"/>

  <!-- Other sites know this robot's topics, services and nodes as /robot1/... -->
  <ros namespace="/robot1"/>
  <export topic="/odom"/>
  <export topic="/camera/*" max-rate="2Hz"/>
  <import topic="/cmd_vel"/>
  <!-- A service or an action has topics in both directions. -->
  <export topic="/dock"/>
  <import topic="/dock"/>

  <policy file="robot-policy.xml"/>
</netqsip>
