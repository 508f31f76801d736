#!/bin/sh
# Printed by `cops-pdp script`.
set -eu
dev=${1:?name the WAN interface}

tc qdisc add dev "$dev" root handle 5153: htb default 100
tc class add dev "$dev" parent 5153: classid 5153:1 htb rate 100000000bit ceil 100000000bit burst 12500 cburst 12500 quantum 1514 prio 0

# control
tc class add dev "$dev" parent 5153:1 classid 5153:130 htb rate 1000000bit ceil 100000000bit burst 12500 cburst 12500 quantum 1514 prio 1
tc qdisc add dev "$dev" parent 5153:130 handle 130: bfifo limit 625000
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00c00000 0x00fc0000 at 0 match u32 0x00110000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00c00000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00c00000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x000013c5 0x0000ffff at 20 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0c000000 0x0fc00000 at 0 match u32 0x00001100 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0c000000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0c000000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x000013c5 0x0000ffff at 40 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol arp prio 3 u32 match u32 0x00000000 0x00000000 at 0 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x00003a00 0x0000ff00 at 4 match u32 0x84000000 0xfc000000 at 40 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x00003a00 0x0000ff00 at 4 match u32 0x88000000 0xfc000000 at 40 flowid 5153:130

# premium
tc class add dev "$dev" parent 5153:1 classid 5153:10a htb rate 30000000bit ceil 100000000bit burst 12500 cburst 12500 quantum 1514 prio 5
tc qdisc add dev "$dev" parent 5153:10a handle 10a: bfifo limit 625000
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00280000 0x00fc0000 at 0 match u32 0x00110000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:10a
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00280000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:10a
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00280000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x000013c5 0x0000ffff at 20 flowid 5153:10a
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x02800000 0x0fc00000 at 0 match u32 0x00001100 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:10a
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x02800000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:10a
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x02800000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x000013c5 0x0000ffff at 40 flowid 5153:10a

# voice
tc class add dev "$dev" parent 5153:1 classid 5153:128 htb rate 10000000bit ceil 100000000bit burst 12500 cburst 12500 quantum 1514 prio 0
tc qdisc add dev "$dev" parent 5153:128 handle 128: bfifo limit 625000
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00a00000 0x00fc0000 at 0 flowid 5153:128
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0a000000 0x0fc00000 at 0 flowid 5153:128

# best-effort
tc class add dev "$dev" parent 5153:1 classid 5153:100 htb rate 59000000bit ceil 100000000bit burst 12500 cburst 12500 quantum 1514 prio 7
tc qdisc add dev "$dev" parent 5153:100 handle 100: fq_codel 2>/dev/null ||
  tc qdisc add dev "$dev" parent 5153:100 handle 100: bfifo limit 625000
