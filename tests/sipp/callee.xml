<?xml version="1.0" encoding="UTF-8"?>
<!-- Answers a gateway that offers the topic t in the expedited class. Run with -nr, so that repeats reach the scenario. -->
<scenario name="callee">
  <recv request="INVITE">
    <action>
      <ereg regexp="b=AS:1000.*qos-dds-send:desired [0-9 ]* R 46 send" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp=".*" search_in="hdr" header="Via:" check_it="true" assign_to="via"/>
      <ereg regexp=".*" search_in="hdr" header="CSeq:" check_it="true" assign_to="cseq"/>
    </action>
  </recv>

  <!-- Each request comes again, as if it were lost, and each response is sent twice. -->
  <recv request="INVITE"/>
  <send><![CDATA[
      SIP/2.0 183 Session Progress
      Via:[$via]
      CSeq:[$cseq]
      [last_From:]
      To: <sip:tokyo@netqsip.invalid>;tag=callee
      [last_Call-ID:]
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Require: 100rel
      RSeq: 7
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=tokyo 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [local_ip]
      t=0 0
      m=application 9 UDP/QUIC dds
      b=AS:1000
      a=dds-topic:t
      a=qos-dds-recv: acceptable 2147483647 0 0 0 R 46 rev
  ]]></send>
  <recv request="PRACK">
    <action>
      <ereg regexp="RAck: 7 1 INVITE" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send><![CDATA[
      SIP/2.0 183 Session Progress
      Via:[$via]
      CSeq:[$cseq]
      [last_From:]
      To: <sip:tokyo@netqsip.invalid>;tag=callee
      [last_Call-ID:]
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Require: 100rel
      RSeq: 7
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=tokyo 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [local_ip]
      t=0 0
      m=application 9 UDP/QUIC dds
      b=AS:1000
      a=dds-topic:t
      a=qos-dds-recv: acceptable 2147483647 0 0 0 R 46 rev
  ]]></send>
  <recv request="PRACK"/>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_CSeq:]
      [last_From:]
      To: <sip:tokyo@netqsip.invalid>;tag=callee
      [last_Call-ID:]
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Length: [len]

  ]]></send>
  <send><![CDATA[
      SIP/2.0 200 OK
      Via:[$via]
      CSeq:[$cseq]
      [last_From:]
      To: <sip:tokyo@netqsip.invalid>;tag=callee
      [last_Call-ID:]
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Length: [len]

  ]]></send>
  <recv request="PRACK" optional="true"/>
  <recv request="ACK"/>
  <send><![CDATA[
      SIP/2.0 200 OK
      Via:[$via]
      CSeq:[$cseq]
      [last_From:]
      To: <sip:tokyo@netqsip.invalid>;tag=callee
      [last_Call-ID:]
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Length: [len]

  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <recv request="BYE"/>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_CSeq:]
      [last_From:]
      To: <sip:tokyo@netqsip.invalid>;tag=callee
      [last_Call-ID:]
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Length: [len]

  ]]></send>
</scenario>
