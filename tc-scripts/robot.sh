#!/bin/sh
# Printed by `cops-pdp script`.
set -eu
dev=${1:?name the WAN interface}

tc qdisc add dev "$dev" root handle 5153: htb default 100
tc class add dev "$dev" parent 5153: classid 5153:1 htb rate 4000000bit ceil 4000000bit burst 3028 cburst 3028 quantum 1514 prio 0

# control
tc class add dev "$dev" parent 5153:1 classid 5153:130 htb rate 200000bit ceil 4000000bit burst 3028 cburst 3028 quantum 1514 prio 1
tc qdisc add dev "$dev" parent 5153:130 handle 130: bfifo limit 25000
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00c00000 0x00fc0000 at 0 match u32 0x00110000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00c00000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00c00000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x000013c5 0x0000ffff at 20 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0c000000 0x0fc00000 at 0 match u32 0x00001100 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0c000000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0c000000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x000013c5 0x0000ffff at 40 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol arp prio 3 u32 match u32 0x00000000 0x00000000 at 0 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x00003a00 0x0000ff00 at 4 match u32 0x84000000 0xfc000000 at 40 flowid 5153:130
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x00003a00 0x0000ff00 at 4 match u32 0x88000000 0xfc000000 at 40 flowid 5153:130

# motion
tc class add dev "$dev" parent 5153:1 classid 5153:12e htb rate 800000bit ceil 4000000bit burst 3028 cburst 3028 quantum 1514 prio 0
tc qdisc add dev "$dev" parent 5153:12e handle 12e: bfifo limit 10000
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00b80000 0x00fc0000 at 0 match u32 0x00110000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:12e
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00b80000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:12e
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00b80000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x000013c5 0x0000ffff at 20 flowid 5153:12e
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0b800000 0x0fc00000 at 0 match u32 0x00001100 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:12e
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0b800000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:12e
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x0b800000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x000013c5 0x0000ffff at 40 flowid 5153:12e

# video
tc class add dev "$dev" parent 5153:1 classid 5153:122 htb rate 2000000bit ceil 4000000bit burst 3028 cburst 3028 quantum 1514 prio 2
tc qdisc add dev "$dev" parent 5153:122 handle 122: bfifo limit 25000
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00880000 0x00fc0000 at 0 match u32 0x00110000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:122
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00880000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x13c50000 0xffff0000 at 20 flowid 5153:122
tc filter add dev "$dev" parent 5153: protocol ip prio 1 u32 match u32 0x00880000 0x00fc0000 at 0 match u32 0x00060000 0x00ff0000 at 8 match u32 0x000013c5 0x0000ffff at 20 flowid 5153:122
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x08800000 0x0fc00000 at 0 match u32 0x00001100 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:122
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x08800000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x13c50000 0xffff0000 at 40 flowid 5153:122
tc filter add dev "$dev" parent 5153: protocol ipv6 prio 2 u32 match u32 0x08800000 0x0fc00000 at 0 match u32 0x00000600 0x0000ff00 at 4 match u32 0x000013c5 0x0000ffff at 40 flowid 5153:122

# best-effort
tc class add dev "$dev" parent 5153:1 classid 5153:100 htb rate 1000000bit ceil 4000000bit burst 3028 cburst 3028 quantum 1514 prio 7
tc qdisc add dev "$dev" parent 5153:100 handle 100: fq_codel 2>/dev/null ||
  tc qdisc add dev "$dev" parent 5153:100 handle 100: bfifo limit 25000
