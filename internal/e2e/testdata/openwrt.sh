# Stands in for OpenWrt's rc.common, procd and UCI, as far as the init script uses them. $1 is that script, and $2 its action.
declare -A values
reset_cb() { option_cb() { :; }; list_cb() { :; }; }
config() { CONFIG_SECTION=$2; }
option() { values[$1]=$2; option_cb "$@"; }
list() { values[$1]+="$2"$'\n'; list_cb "$@"; }
config_load() { . "/etc/config/$1"; }
config_get_bool() { printf -v "$1" %s "${values[$3]:-$4}"; }
config_list_foreach() { while read -r item; do [ -z "$item" ] || "$3" "$item" "$4"; done <<<"${values[$2]}"; }
logger() { echo "${*: -1}"; }

pidfile=/run/procd.pid
running() { [ -f $pidfile ]; }
procd_open_instance() { :; }
procd_set_param() { [ "$1" != command ] || command=("${@:2}"); }
procd_close_instance() {
	running && return
	"${command[@]}" >/run/ulfrad.log 2>&1 &
	echo $! >$pidfile
	until ulfractl status >/dev/null 2>&1; do kill -0 $! && sleep 0.1 || exit; done
}
# The reload by ulfractl returns once the one by the signal is over too.
procd_send_signal() { kill -HUP "$(<$pidfile)" && ulfractl reload; }

enabled() { :; }
start() { start_service; }
reload() { reload_service; }
stop() {
	kill "$(<$pidfile)"
	while kill -0 "$(<$pidfile)" 2>/dev/null; do sleep 0.1; done
	rm $pidfile
}

. "$1"
"$2"
