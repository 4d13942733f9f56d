# Stands in for OpenWrt's shell functions, as far as the init script uses them.
# $1 is the unpacked ipk, and $2 further lines of UCI.
root=$1 more=$2
PATH=$root/usr/sbin:$PATH
declare -A values
reset_cb() { option_cb() { :; }; list_cb() { :; }; }
config() { CONFIG_SECTION=$2; }
option() { values[$1]=$2; option_cb "$@"; }
list() { values[$1]+="$2"$'\n'; list_cb "$@"; }
config_load() { . "$root/etc/config/$1"; eval "$more"; }
config_get_bool() { printf -v "$1" %s "${values[$3]:-$4}"; }
config_list_foreach() { while read -r item; do [ -z "$item" ] || "$3" "$item" "$4"; done <<<"${values[$2]}"; }
IPKG_INSTROOT=$root
mkdir -p "$root/lib/functions"
echo 'network_get_device() { [ "$2" = mesh ] && printf -v "$1" phy1-mesh0; }; network_get_physdev() { false; }' >"$root/lib/functions/network.sh"
logger() { echo "${*: -1}"; }
procd_open_instance() { :; }
procd_set_param() { echo "$@"; }
procd_close_instance() { ulfrad --config "$CONFIG" --check 2>/dev/null; }

. "$root/etc/init.d/ulfra"
CONFIG=$root/var/etc/ulfra.toml
start_service
