//go:build ignore

// The kernel's side of package txhook. `./run bpf` compiles it into hook.o.
//
// The kernel lends its tracing helpers only to programs that may be used under
// the GPL, so this file may also be used under the MIT licence or GPL-2.0.

#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_core_read.h>

char licence[] SEC("license") = "Dual MIT/GPL";

// Only the fields that are read. The loader finds where each kernel has them.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct ns_common { unsigned int inum; };
struct net { struct ns_common ns; };
typedef struct { struct net *net; } possible_net_t;
struct net_device { int ifindex; possible_net_t nd_net; };
struct sk_buff { struct net_device *dev; unsigned int len, data_len; unsigned char *data; };
struct ieee80211_sta { __u8 addr[6]; };
struct ieee80211_sub_if_data { struct net_device *dev; };
struct sta_info { struct ieee80211_sub_if_data *sdata; struct ieee80211_sta sta; };
struct ieee80211_tx_info { __u32 flags; };
struct ieee80211_tx_status { struct ieee80211_sta *sta; struct ieee80211_tx_info *info; struct sk_buff *skb; };
#pragma clang attribute pop
enum skb_drop_reason { SKB_DROP_REASON_NOT_SPECIFIED = 1, SKB_DROP_REASON_DEV_READY };

// Of mac80211's flags. A filtered frame is one that it will send again by itself.
#define TX_NO_ACK (1u << 2)
#define TX_FILTERED (1u << 8)
#define TX_ACKED (1u << 9)
#define TX_SENT_WITHOUT_ACK (1u << 31)

#define MAX_WATCHED 32
#define MAX_FRAME 2400
#define HEADERS 96

const volatile int our_interface;
const volatile __u32 our_namespace;
const volatile __u64 our_address;
const volatile __u32 second_argument; // its offset in struct pt_regs

// Which successes are wanted. More than MAX_WATCHED means all.
volatile struct {
	__u64 count;
	__u64 addresses[MAX_WATCHED];
} watched;

enum fate { ACKED, FAILED, UNASKED, DROPPED };

struct header {
	__u8 station[6];
	__u16 fate;
	__u32 length, captured;
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 256 << 10);
} reports SEC(".maps");

static __always_inline int is_ours(struct net_device *dev)
{
	return BPF_CORE_READ(dev, ifindex) == our_interface && BPF_CORE_READ(dev, nd_net.net, ns.inum) == our_namespace;
}

static __always_inline __u64 address_at(const void *at)
{
	__u64 address = 0;
	bpf_probe_read_kernel(&address, 6, at);
	return address;
}

static __always_inline int is_watched(__u64 address)
{
	__u64 count = watched.count;
	if (count > MAX_WATCHED)
		return 1;
	for (int i = 0; i < MAX_WATCHED && i < count; i++)
		if (watched.addresses[i] == address)
			return 1;
	return 0;
}

static __always_inline void capture(struct header *h, struct sk_buff *skb, const __u64 room)
{
	h->length = BPF_CORE_READ(skb, len);
	__u64 captured = h->length - BPF_CORE_READ(skb, data_len);
	asm volatile("" : "+r"(captured)); // the verifier must see the bound on this very register
	if (captured > room)
		captured = room;
	h->captured = bpf_probe_read_kernel(h + 1, captured, BPF_CORE_READ(skb, data)) ? 0 : captured;
}

static __always_inline void report(enum fate fate, __u64 station, struct sk_buff *skb, const __u64 room)
{
	struct header *h = bpf_ringbuf_reserve(&reports, sizeof(*h) + room, 0);
	if (!h)
		return;
	__builtin_memcpy(h->station, &station, 6);
	h->fate = fate;
	capture(h, skb, room);
	bpf_ringbuf_submit(h, 0);
}

static __always_inline int on_status(struct ieee80211_tx_status *status, __u32 flags)
{
	enum fate fate = flags & (TX_NO_ACK | TX_SENT_WITHOUT_ACK) ? UNASKED : flags & TX_ACKED ? ACKED : FAILED;
	if ((fate != FAILED && !watched.count) || flags & TX_FILTERED)
		return 0;

	// A driver may leave out the station, or the frame.
	struct ieee80211_sta *sta = BPF_CORE_READ(status, sta);
	struct sk_buff *skb = BPF_CORE_READ(status, skb);
	__u64 station = address_at(sta ? (void *)sta + bpf_core_field_offset(sta->addr) : BPF_CORE_READ(skb, data) + 4);
	if (fate != FAILED && !is_watched(station))
		return 0;
	struct sta_info *whole = (void *)sta - bpf_core_field_offset(struct sta_info, sta);
	if (!is_ours(sta ? BPF_CORE_READ(whole, sdata, dev) : BPF_CORE_READ(skb, dev)))
		return 0;
	if (fate == FAILED)
		report(fate, station, skb, MAX_FRAME);
	else
		report(fate, station, skb, HEADERS);
	return 0;
}

// Here the kernel knows the types, and a healthy frame costs no call of a helper.
SEC("fentry/ieee80211_tx_status_ext")
int status_fentry(__u64 *arguments)
{
	struct ieee80211_tx_status *status = (void *)arguments[1];
	struct ieee80211_tx_info *info = status->info;
	return info ? on_status(status, info->flags) : 0;
}

SEC("kprobe/ieee80211_tx_status_ext")
int status_kprobe(void *registers)
{
	struct ieee80211_tx_status *status;
	bpf_probe_read_kernel(&status, sizeof(status), registers + second_argument);
	struct ieee80211_tx_info *info = BPF_CORE_READ(status, info);
	return info ? on_status(status, BPF_CORE_READ(info, flags)) : 0;
}

// A queue that sheds load frees frames too, and that is no failure. So a freed
// frame is only put aside, and counts if the driver's transmit call then returns from it.
struct aside {
	__u64 skb;
	struct header header;
	__u8 frame[MAX_FRAME];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct aside);
} asides SEC(".maps");

SEC("tp_btf/kfree_skb")
int frame_freed(__u64 *arguments)
{
	struct sk_buff *skb = (void *)arguments[0];
	__u32 zero = 0, reason = arguments[2];
	if (reason != bpf_core_enum_value(enum skb_drop_reason, SKB_DROP_REASON_NOT_SPECIFIED) &&
	    reason != bpf_core_enum_value(enum skb_drop_reason, SKB_DROP_REASON_DEV_READY))
		return 0;
	if (!is_ours(BPF_CORE_READ(skb, dev)))
		return 0;
	// Only a frame that still has its Ethernet header. One that mac80211 has
	// accepted and rewritten is freed because the radio is too busy.
	struct aside *aside = bpf_map_lookup_elem(&asides, &zero);
	if (!aside || address_at(BPF_CORE_READ(skb, data) + 6) != our_address)
		return 0;
	aside->skb = (__u64)skb;
	aside->header.fate = DROPPED;
	capture(&aside->header, skb, MAX_FRAME);
	return 0;
}

// What was freed before, such as a poll that has been read from its error queue, may have had the address that this frame now has.
SEC("tp_btf/net_dev_start_xmit")
int driver_called(__u64 *arguments)
{
	__u32 zero = 0;
	struct aside *aside = bpf_map_lookup_elem(&asides, &zero);
	if (aside)
		aside->skb = 0;
	return 0;
}

SEC("tp_btf/net_dev_xmit")
int driver_returned(__u64 *arguments)
{
	__u32 zero = 0;
	struct aside *aside = bpf_map_lookup_elem(&asides, &zero);
	if (!aside || !aside->skb)
		return 0;
	if (aside->skb == arguments[0])
		bpf_ringbuf_output(&reports, &aside->header, sizeof(aside->header) + MAX_FRAME, 0);
	aside->skb = 0;
	return 0;
}
