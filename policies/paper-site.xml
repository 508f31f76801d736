<?xml version="1.0" encoding="UTF-8"?>
<!-- The NetQSIP paper's set-up, at one site: SIP in the clear through a registrar, and a policy server on the edge router.
     kamailio.cfg configures the registrar, and plant-policy.xml has the paper's shares for `cops-pdp serve`. -->
<netqsip version="1">
  <site name="paris" key="site.key"/>
  <lan domain="0" interface="lan0"/>
  <sip plain="192.0.2.10:5060" proxy="udp:192.0.2.5:5060"/>
  <peer name="tokyo" address="203.0.113.7"
        fingerprint="sha256:1111111111111111111111111111111111111111111111111111111111111111"/>

  <export topic="*"/>
  <import topic="*"/>

  <policy server="192.0.2.1"/>
</netqsip>
