<?xml version="1.0" encoding="UTF-8"?>
<!-- A cloud host that relays between robots and an operator's desk, none of which can be called. -->
<netqsip version="1">
  <site name="hub" key="site.key" transit="true"/>
  <peer name="robot1" fingerprint="sha256:1111111111111111111111111111111111111111111111111111111111111111"/>
  <peer name="desk" fingerprint="sha256:2222222222222222222222222222222222222222222222222222222222222222"/>

  <!-- Each robot may send only under its own namespace, and the desk anything. -->
  <import topic="/robot1/*" peer="robot1"/>
  <import topic="*" peer="desk"/>
  <export topic="*"/>
</netqsip>
