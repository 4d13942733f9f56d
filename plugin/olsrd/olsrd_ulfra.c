/* An olsrd plugin that withdraws a link as soon as ulfrad declares it down, and gives it back when it is up. */

#include <errno.h>
#include <string.h>

#include "defs.h"
#include "interfaces.h"
#include "ipcalc.h"
#include "link_set.h"
#include "log.h"
#include "neighbor_table.h"
#include "olsr.h"
#include "olsr_spf.h"
#include "olsrd_plugin.h"
#include "scheduler.h"

#include "ulfra.h"

enum { INTERFACE_VERSION = 5, TICK_MS = 250, WATCH_MS = 60000, RENEW_MS = 2000, MAX_WITHDRAWN = 64 };

/* A withdrawn link has lost only its symmetry. A deleted one loses its quality too, which olsrd takes many hellos to learn again. */
static struct withdrawn {
	union olsr_ip_addr local, neighbour;
	timer_cb_func lose_symmetry; /* olsrd's own, which it does not export; NULL in a free entry */
} withdrawn[MAX_WITHDRAWN];

static struct ulfra bus = {.fd = -1};
static bool routes_are_stale;

static bool is_named(const struct link_entry *link, const struct ulfra_message *event)
{
	if (!link->inter || (uint32_t)link->inter->if_index != event->interface)
		return false;
	for (size_t i = 0; i < event->address_count; i++)
		if (event->addresses[i].size == olsr_cnf->ipsize && !memcmp(event->addresses[i].bytes, &link->neighbor_iface_addr, olsr_cnf->ipsize))
			return true;
	return false;
}

static struct link_entry *link_of(const struct withdrawn *w)
{
	struct link_entry *link;
	OLSR_FOR_ALL_LINK_ENTRIES(link) {
		if (ipequal(&link->local_iface_addr, &w->local) && ipequal(&link->neighbor_iface_addr, &w->neighbour))
			return link;
	}
	OLSR_FOR_ALL_LINK_ENTRIES_END(link);
	return NULL;
}

/* Returns the link's entry, or else a free one, or else NULL. */
static struct withdrawn *entry_for(const struct link_entry *link)
{
	struct withdrawn *unused = NULL;
	for (struct withdrawn *w = withdrawn; w < withdrawn + MAX_WITHDRAWN; w++) {
		const struct link_entry *holder = w->lose_symmetry ? link_of(w) : NULL;
		if (holder == link)
			return w;
		if (!holder) {
			w->lose_symmetry = NULL;
			unused = w;
		}
	}
	return unused;
}

static void withdraw(struct link_entry *link)
{
	struct withdrawn *w = entry_for(link);
	/* Among several links to one neighbour, olsrd chooses by quality and not by symmetry. */
	if (!w || link->neighbor->linkcount > 1) {
		olsr_set_link_timer(link, 1); /* olsr_delete_link_entry_by_ip would take every link of the interface */
		routes_are_stale = true;
	} else if (link->link_sym_timer) {
		*w = (struct withdrawn){link->local_iface_addr, link->neighbor_iface_addr, link->link_sym_timer->timer_cb};
		olsr_stop_timer(link->link_sym_timer);
		link->prev_status = SYM_LINK;
		w->lose_symmetry(link);
		routes_are_stale = true;
	}
}

/* If the neighbour has since said that the link is lost, only its next hello brings it back. */
static void give_back(struct link_entry *link)
{
	struct withdrawn *w = entry_for(link);
	if (!w || !w->lose_symmetry)
		return;
	if (!link->link_sym_timer && link->prev_status == ASYM_LINK) {
		olsr_set_timer(&link->link_sym_timer, link->vtime, 0, OLSR_TIMER_ONESHOT, w->lose_symmetry, link, NULL);
		link->prev_status = SYM_LINK;
		update_neighbor_status(link->neighbor, SYM_LINK);
		routes_are_stale = true;
	}
	w->lose_symmetry = NULL;
}

static void for_each_named(const struct ulfra_message *event, void (*act)(struct link_entry *))
{
	struct link_entry *link;
	OLSR_FOR_ALL_LINK_ENTRIES(link) {
		if (is_named(link, event))
			act(link);
	}
	OLSR_FOR_ALL_LINK_ENTRIES_END(link);
}

/* olsrd skips a calculation that comes within a second of the last. */
static int recalculate(int neighbourhood, int topology __attribute__((unused)), int hna __attribute__((unused)))
{
	if (neighbourhood && routes_are_stale) {
		routes_are_stale = false;
		olsr_calculate_routing_table(true);
	}
	return 0;
}

/* A watched link that is down is probed, so its return is known by the time that olsrd uses it again. */
static void watch(void *context __attribute__((unused)))
{
	static struct ulfra_message order = {.type = ULFRA_WATCH, .milliseconds = WATCH_MS, .hop_count = 1};
	struct link_entry *link;
	OLSR_FOR_ALL_LINK_ENTRIES(link) {
		if (link->inter) {
			order.hops[0].interface = (uint32_t)link->inter->if_index;
			order.hops[0].address.size = (uint8_t)olsr_cnf->ipsize;
			memcpy(order.hops[0].address.bytes, &link->neighbor_iface_addr, olsr_cnf->ipsize);
			ulfra_send(&bus, &order); /* with no ulfrad, olsrd has its own timers */
		}
	}
	OLSR_FOR_ALL_LINK_ENTRIES_END(link);
}

static void serve(void *context __attribute__((unused)))
{
	static struct ulfra_message event;
	static bool refused;
	while (ulfra_next(&bus, &event) > 0) {
		if (event.type == ULFRA_LINK && event.state == ULFRA_DOWN && !(event.flags & ULFRA_RIDE_OUT)) {
			for_each_named(&event, withdraw);
		} else if (event.type == ULFRA_LINK && event.state == ULFRA_UP) {
			for_each_named(&event, give_back);
		} else if (event.type == ULFRA_REFUSAL && !refused) {
			refused = true;
			olsr_syslog(OLSR_LOG_ERR, "ulfrad refused: %s", event.reason);
		} else if (event.type == ULFRA_STATE_END) {
			refused = false;
		}
	}
}

static void readable(int fd __attribute__((unused)), void *context, unsigned int flags __attribute__((unused))) { serve(context); }

int olsrd_plugin_interface_version(void) { return INTERFACE_VERSION; }

void olsrd_get_plugin_parameters(const struct olsrd_plugin_parameters **parameters, int *count)
{
	*parameters = NULL;
	*count = 0;
}

/* It never fails: olsrd would stop, and take the node off the mesh. */
int olsrd_plugin_init(void)
{
	if (ulfra_open(&bus) < 0) {
		olsr_syslog(OLSR_LOG_ERR, "cannot open ulfrad's bus: %s; links expire by their own timers", strerror(errno));
		return 1;
	}
	add_olsr_socket(bus.fd, NULL, readable, NULL, SP_IMM_READ);
	olsr_start_timer(TICK_MS, 0, OLSR_TIMER_PERIODIC, serve, NULL, NULL);
	olsr_start_timer(RENEW_MS, 0, OLSR_TIMER_PERIODIC, watch, NULL, NULL);
	register_pcf(recalculate);
	return 1;
}

__attribute__((destructor)) static void leave(void)
{
	if (bus.fd >= 0)
		ulfra_close(&bus);
}
