package follow

import "time"

// TapOSPF opens a socket for SeeOSPF.
func TapOSPF() (*Socket, error) {
	const protocol = 89
	return Tap(IPv4, protocol, 0)
}

// SeeOSPF notes whether a packet of OSPF version 2 is authenticated (RFC 2328 §A.3.1).
func (h *Host) SeeOSPF(_ time.Time, d Datagram) {
	const header, authType = 24, 15
	if h.Has(d.Interface) && len(d.Data) >= header && d.Data[0] == 2 {
		h.Saw(d.Data[authType] != 0)
	}
}
