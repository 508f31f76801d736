<?xml version="1.0" encoding="UTF-8"?>
<!-- One of a plant's two sites. The other's file differs in the names, the address and the fingerprint. -->
<netqsip version="1">
  <!-- `netqsip keygen site.key` makes the key, and prints the fingerprint for the other site's file. -->
  <site name="paris" key="site.key"/>
  <lan domain="0" interface="lan0"/>
  <wan interface="wan0" port="5061"/>
  <peer name="tokyo" address="203.0.113.7:5061"
        fingerprint="sha256:1111111111111111111111111111111111111111111111111111111111111111"/>

  <export topic="camera/*" max-rate="5Hz"/>
  <export topic="*"/>
  <import topic="*"/>

  <policy file="plant-policy.xml"/>
</netqsip>
