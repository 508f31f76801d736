<?xml version="1.0" encoding="UTF-8"?>
<!-- Calls a gateway that has a reliable reader of the topic t. Run with -nr, so that repeats reach the scenario. -->
<scenario name="caller">
  <send><![CDATA[
      INVITE sip:paris@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[call_number]-invite
      From: <sip:tokyo@netqsip.invalid>;tag=caller
      To: <sip:paris@netqsip.invalid>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Require: 100rel
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=tokyo 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [local_ip]
      t=0 0
      m=application 9 UDP/QUIC dds
      b=AS:512
      a=dds-topic:t
      a=qos-dds-send:desired 0 20000000 0 0 BE 46 send
      a=qos-dds-send:desired 0 20000000 0 0 R 34 send
      a=qos-dds-send:desired 0 20000000 0 0 R 0 send
  ]]></send>
  <recv response="100"/>
  <recv response="183">
    <action>
      <ereg regexp="qos-dds-recv:acceptable 0 20000000 0 0 R 34 recv" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="[0-9]+" search_in="hdr" header="RSeq:" check_it="true" assign_to="rseq"/>
      <ereg regexp="tag=(.*)" search_in="hdr" header="To:" check_it="true" assign_to="found,tag"/>
    </action>
  </recv>

  <!-- A repeated INVITE gets the same answer. Then the 183 comes by itself, as if the PRACK were lost. -->
  <send><![CDATA[
      INVITE sip:paris@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[call_number]-invite
      From: <sip:tokyo@netqsip.invalid>;tag=caller
      To: <sip:paris@netqsip.invalid>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Require: 100rel
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=tokyo 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [local_ip]
      t=0 0
      m=application 9 UDP/QUIC dds
      b=AS:512
      a=dds-topic:t
      a=qos-dds-send:desired 0 20000000 0 0 BE 46 send
      a=qos-dds-send:desired 0 20000000 0 0 R 34 send
      a=qos-dds-send:desired 0 20000000 0 0 R 0 send
  ]]></send>
  <recv response="183"/>
  <recv response="183"/>
  <send><![CDATA[
      PRACK sip:paris@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[call_number]-prack
      From: <sip:tokyo@netqsip.invalid>;tag=caller
      To: <sip:paris@netqsip.invalid>;tag=[$tag]
      Call-ID: [call_id]
      CSeq: 2 PRACK
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      RAck: [$rseq] 1 INVITE
      Content-Length: [len]

  ]]></send>
  <recv response="183" optional="true"/>
  <recv response="200">
    <action>
      <ereg regexp="CSeq: 2 PRACK" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <recv response="200">
    <action>
      <ereg regexp="CSeq: 1 INVITE" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>

  <!-- The 200 comes again, as if the ACK were lost. -->
  <recv response="200">
    <action>
      <ereg regexp="CSeq: 1 INVITE" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send><![CDATA[
      ACK sip:paris@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[call_number]-ack
      From: <sip:tokyo@netqsip.invalid>;tag=caller
      To: <sip:paris@netqsip.invalid>;tag=[$tag]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Length: [len]

  ]]></send>

  <!-- An UPDATE that cannot be met leaves the session, and a re-INVITE changes it. -->
  <send><![CDATA[
      UPDATE sip:paris@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[call_number]-update
      From: <sip:tokyo@netqsip.invalid>;tag=caller
      To: <sip:paris@netqsip.invalid>;tag=[$tag]
      Call-ID: [call_id]
      CSeq: 3 UPDATE
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=tokyo 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [local_ip]
      t=0 0
      m=application 9 UDP/QUIC dds
      a=dds-topic:t
      a=qos-dds-send:desired 0 20000000 0 0 BE 46 send
  ]]></send>
  <recv response="200" optional="true"/>
  <recv response="488">
    <action>
      <ereg regexp="qos-dds-recv:unacceptable" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send><![CDATA[
      INVITE sip:paris@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[call_number]-again
      From: <sip:tokyo@netqsip.invalid>;tag=caller
      To: <sip:paris@netqsip.invalid>;tag=[$tag]
      Call-ID: [call_id]
      CSeq: 4 INVITE
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=tokyo 1 1 IN IP4 [local_ip]
      s=-
      c=IN IP4 [local_ip]
      t=0 0
      m=application 9 UDP/QUIC dds
      b=AS:1024
      a=dds-topic:t
      a=qos-dds-send:desired 0 20000000 0 0 R 46 send
  ]]></send>
  <recv response="200">
    <action>
      <ereg regexp="b=AS:1024" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send><![CDATA[
      ACK sip:paris@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[call_number]-ack-again
      From: <sip:tokyo@netqsip.invalid>;tag=caller
      To: <sip:paris@netqsip.invalid>;tag=[$tag]
      Call-ID: [call_id]
      CSeq: 4 ACK
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Length: [len]

  ]]></send>
  <send><![CDATA[
      BYE sip:paris@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[call_number]-bye
      From: <sip:tokyo@netqsip.invalid>;tag=caller
      To: <sip:paris@netqsip.invalid>;tag=[$tag]
      Call-ID: [call_id]
      CSeq: 5 BYE
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Length: [len]

  ]]></send>
  <recv response="200"/>

  <!-- A repeated BYE gets its 200 again, not a 481. -->
  <send><![CDATA[
      BYE sip:paris@[remote_ip]:[remote_port] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[call_number]-bye
      From: <sip:tokyo@netqsip.invalid>;tag=caller
      To: <sip:paris@netqsip.invalid>;tag=[$tag]
      Call-ID: [call_id]
      CSeq: 5 BYE
      Contact: <sip:tokyo@[local_ip]:[local_port]>
      Content-Length: [len]

  ]]></send>
  <recv response="200"/>
</scenario>
