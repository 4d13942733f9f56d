package fib

import "net/netip"

// prefixMap answers longest-prefix lookups. Its zero value is empty.
type prefixMap[V []Route | Override] struct {
	values  map[netip.Prefix]V
	lengths [129]int32 // how many prefixes have each length
}

func (m *prefixMap[V]) set(prefix netip.Prefix, value V) {
	if m.values == nil {
		m.values = map[netip.Prefix]V{}
	}
	if _, had := m.values[prefix]; !had && prefix.IsValid() {
		m.lengths[prefix.Bits()]++
	}
	m.values[prefix] = value
}

func (m *prefixMap[V]) delete(prefix netip.Prefix) {
	if _, had := m.values[prefix]; had && prefix.IsValid() {
		m.lengths[prefix.Bits()]--
	}
	delete(m.values, prefix)
}

func (m *prefixMap[V]) longest(address netip.Addr) (value V, found bool) {
	for bits := address.BitLen(); bits >= 0 && !found && len(m.values) > 0; bits-- {
		if m.lengths[bits] > 0 {
			value, found = m.values[netip.PrefixFrom(address, bits).Masked()]
		}
	}
	return value, found
}
