// SPDX-License-Identifier: Apache-2.0 OR MIT OR GPL-2.0
//
// Stands between mac80211_hwsim and mac80211 in the lab's guest, and behaves as another driver does.
// The lab points four of hwsim's calls at the functions here. mac80211 itself is Debian's, unchanged.

#include <linux/etherdevice.h>
#include <linux/module.h>
#include <net/mac80211.h>

static char *like = "";
module_param(like, charp, 0);

// With this set the driver keeps the name of hwsim, as one would that ulfra has not heard of.
static bool anonymous;
module_param(anonymous, bool, 0);

// With this set the driver takes only so many frames of each access category at a time, and the rest wait in mac80211's own queues.
static unsigned int depth;
module_param(depth, uint, 0);

static enum { ATH9K, MT7915, ATH10K, FULLMAC } model;
static const char *const names[] = { "ath9k", "mt7915e", "ath10k_pci", "brcmfmac" };

// The medium gives this as the count of attempts of a frame that its queue has dropped.
#define NEVER_TRIED 31
#define MAX_STATIONS 256

static struct station {
	struct ieee80211_hw *hw;
	u8 address[ETH_ALEN];
	u32 retries, failed;
	unsigned long next_sample;
} stations[MAX_STATIONS];
static DEFINE_SPINLOCK(stations_lock);

static struct ieee80211_ops operations;

// The lab has at most 16 radios, so there is always room.
static struct station *station_of(struct ieee80211_hw *hw, const u8 *address)
{
	struct station *s = stations;

	spin_lock_bh(&stations_lock);
	while (s < stations + MAX_STATIONS - 1 && s->hw && !(s->hw == hw && ether_addr_equal(s->address, address)))
		s++;
	if (!s->hw) {
		s->hw = hw;
		s->next_sample = jiffies;
		memcpy(s->address, address, ETH_ALEN);
	}
	spin_unlock_bh(&stations_lock);
	return s;
}

#define MAX_RADIOS 16
#define MAX_DEPTH 16

static struct radio {
	struct ieee80211_hw *hw;
	struct slot {
		struct sk_buff *frame;
		unsigned long expires; // hwsim frees some frames with no status
	} slots[IEEE80211_NUM_ACS][MAX_DEPTH];
} radios[MAX_RADIOS];
static int radio_count;

// Takes one frame from the station whose turn it is.
static bool fill_slot(struct ieee80211_hw *hw, int category, struct slot *slot)
{
	struct ieee80211_txq *txq;
	struct sk_buff *skb = NULL;

	ieee80211_txq_schedule_start(hw, category);
	while (!skb && (txq = ieee80211_next_txq(hw, category))) {
		skb = ieee80211_tx_dequeue(hw, txq);
		ieee80211_return_txq(hw, txq, false);
	}
	ieee80211_txq_schedule_end(hw, category);
	if (!skb)
		return false;
	slot->expires = jiffies + 5 * HZ;
	WRITE_ONCE(slot->frame, skb);
	operations.tx(hw, &(struct ieee80211_tx_control){ .sta = txq->sta }, skb);
	return true;
}

static void fill_slots(struct tasklet_struct *unused)
{
	struct radio *r;
	struct slot *slot;
	int category;

	rcu_read_lock();
	for (r = radios; r < radios + radio_count; r++)
		for (category = 0; category < IEEE80211_NUM_ACS; category++)
			for (slot = r->slots[category]; slot < r->slots[category] + depth; slot++)
				if ((!READ_ONCE(slot->frame) || time_after(jiffies, slot->expires)) && !fill_slot(r->hw, category, slot))
					break;
	rcu_read_unlock();
}
static DECLARE_TASKLET(filler, fill_slots);

static void wake_tx_queue(struct ieee80211_hw *hw, struct ieee80211_txq *txq)
{
	tasklet_schedule(&filler);
}

static void free_slot(struct sk_buff *skb)
{
	struct radio *r;
	int i;

	for (r = radios; r < radios + radio_count; r++)
		for (i = 0; i < depth; i++)
			if (cmpxchg(&r->slots[skb_get_queue_mapping(skb) % IEEE80211_NUM_ACS][i].frame, skb, NULL) == skb)
				tasklet_schedule(&filler);
}

// The hardware takes CCMP's keys, so mac80211 leaves frames in the clear.
static int set_key(struct ieee80211_hw *hw, enum set_key_cmd command, struct ieee80211_vif *vif,
		   struct ieee80211_sta *sta, struct ieee80211_key_conf *key)
{
	return key->cipher == WLAN_CIPHER_SUITE_CCMP ? 0 : -EOPNOTSUPP;
}

// mt7915 counts its retries among its failures. A FullMAC chip's counters stay at zero here.
static void statistics(struct ieee80211_hw *hw, struct ieee80211_vif *vif, struct ieee80211_sta *sta, struct station_info *info)
{
	struct station *s = station_of(hw, sta->addr);

	info->tx_retries = s->retries;
	info->tx_failed = s->retries + s->failed;
	info->filled |= BIT_ULL(NL80211_STA_INFO_TX_RETRIES) | BIT_ULL(NL80211_STA_INFO_TX_FAILED);
}

struct ieee80211_hw *lab_alloc_hw(size_t private, const struct ieee80211_ops *hwsim, const char *name)
{
	operations = *hwsim;
	operations.set_key = set_key;
	if (model == MT7915 || model == FULLMAC)
		operations.sta_statistics = statistics;
	if (depth)
		operations.wake_tx_queue = wake_tx_queue;
	return ieee80211_alloc_hw_nm(private, &operations, name);
}
EXPORT_SYMBOL(lab_alloc_hw);

int lab_register_hw(struct ieee80211_hw *hw)
{
	int error;

	if (!anonymous)
		wiphy_dev(hw->wiphy)->driver->name = names[model];
	if (model == ATH10K)
		hw->netdev_features |= NETIF_F_HW_CSUM;
	error = ieee80211_register_hw(hw);
	if (!error && radio_count < MAX_RADIOS)
		radios[radio_count++].hw = hw;
	if (model == FULLMAC)
		hw->wiphy->interface_modes &= ~BIT(NL80211_IFTYPE_MONITOR);
	return error;
}
EXPORT_SYMBOL(lab_register_hw);

void lab_rx(struct ieee80211_hw *hw, struct sk_buff *skb)
{
	if (ieee80211_has_protected(((struct ieee80211_hdr *)skb->data)->frame_control))
		IEEE80211_SKB_RXCB(skb)->flag |= RX_FLAG_DECRYPTED | RX_FLAG_IV_STRIPPED | RX_FLAG_MMIC_STRIPPED;
	ieee80211_rx_irqsafe(hw, skb);
}
EXPORT_SYMBOL(lab_rx);

// ath9k tells mac80211 the fate, and frees the frame.
static void report_fate_alone(struct ieee80211_hw *hw, struct sk_buff *skb)
{
	struct ieee80211_hdr *header = (void *)skb->data;
	struct ieee80211_sta *sta;

	rcu_read_lock();
	sta = ieee80211_find_sta_by_ifaddr(hw, header->addr1, header->addr2);
	if (sta)
		ieee80211_tx_status_noskb(hw, sta, IEEE80211_SKB_CB(skb));
	rcu_read_unlock();
	dev_kfree_skb(skb);
}

// Returns whether mt7915 would have asked its firmware about this frame.
static bool count_and_sample(struct ieee80211_hw *hw, struct sk_buff *skb)
{
	struct ieee80211_hdr *header = (void *)skb->data;
	struct ieee80211_tx_info *info = IEEE80211_SKB_CB(skb);
	struct station *s;

	if (is_multicast_ether_addr(header->addr1))
		return false;
	s = station_of(hw, header->addr1);
	s->retries += max(info->status.rates[0].count - 1, 0);
	s->failed += !(info->flags & IEEE80211_TX_STAT_ACK);
	if (info->flags & IEEE80211_TX_CTL_REQ_TX_STATUS || time_before(jiffies, s->next_sample))
		return false;
	s->next_sample = jiffies + HZ / 4;
	return true;
}

static void strip_qos(struct sk_buff *skb)
{
	struct ieee80211_hdr *header = (void *)skb->data;

	if (!ieee80211_is_data_qos(header->frame_control))
		return;
	memmove(skb->data + IEEE80211_QOS_CTL_LEN, skb->data, ieee80211_get_qos_ctl(header) - skb->data);
	header = skb_pull(skb, IEEE80211_QOS_CTL_LEN);
	header->frame_control &= ~cpu_to_le16(IEEE80211_STYPE_QOS_DATA);
}

void lab_tx_status(struct ieee80211_hw *hw, struct sk_buff *skb)
{
	struct ieee80211_tx_info *info = IEEE80211_SKB_CB(skb);
	bool asks = info->flags & IEEE80211_TX_CTL_REQ_TX_STATUS;

	local_bh_disable();
	free_slot(skb);
	if (model == FULLMAC || info->status.rates[0].count == NEVER_TRIED) {
		ieee80211_free_txskb(hw, skb);
	} else if (model == ATH10K) {
		// Some of its firmware calls every management frame acknowledged.
		if (ieee80211_is_mgmt(((struct ieee80211_hdr *)skb->data)->frame_control))
			info->flags |= IEEE80211_TX_STAT_ACK;
		strip_qos(skb);
		ieee80211_tx_status_irqsafe(hw, skb);
	} else if ((model == MT7915 && count_and_sample(hw, skb)) || asks) {
		ieee80211_tx_status_irqsafe(hw, skb);
	} else if (model == MT7915) {
		ieee80211_tx_status_ext(hw, &(struct ieee80211_tx_status){ .skb = skb });
	} else {
		report_fate_alone(hw, skb);
	}
	local_bh_enable();
}
EXPORT_SYMBOL(lab_tx_status);

static int __init choose_model(void)
{
	int found = match_string(names, ARRAY_SIZE(names), like);

	model = max(found, 0);
	depth = min_t(unsigned int, depth, MAX_DEPTH);
	return min(found, 0);
}
module_init(choose_model);

MODULE_DESCRIPTION("Makes mac80211_hwsim report as another driver does");
MODULE_LICENSE("Dual MIT/GPL");
