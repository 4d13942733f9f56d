package report

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net"
	"net/netip"
	"regexp"
	"slices"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Addresses are found in the finished text, so that none is missed for standing in a setting or a sentence.
var (
	ipv4      = regexp.MustCompile(`\d{1,3}(\.\d{1,3}){3}`)
	withColon = regexp.MustCompile(`[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:]*`)
)

// Disguised returns the text of a report that has no names, with each address replaced.
// One secret always gives an address the same stand-in, from which it cannot be found again without that secret.
func (r Report) Disguised(secret []byte) ([]byte, error) {
	digest := func(b []byte) []byte {
		h := hmac.New(sha256.New, secret)
		h.Write(b)
		return h.Sum(nil)
	}
	r.Disguise = hex.EncodeToString(digest(nil)[:4])
	text, err := r.Marshal()
	replace := func(found []byte) []byte {
		// A colon of the sentence may stand beside the address, and the end of a word before that.
		for _, from := range []int{0, bytes.IndexByte(found, ':') + 1} {
			for _, to := range []int{len(found), len(bytes.TrimSuffix(found, []byte(":")))} {
				if other := standIn(string(found[min(from, to):to]), digest); other != "" {
					return slices.Concat(found[:from], []byte(other), found[to:])
				}
			}
		}
		return found
	}
	return withColon.ReplaceAllFunc(ipv4.ReplaceAllFunc(text, replace), replace), err
}

// standIn returns nothing for a word that is no address of the mesh.
func standIn(word string, digest func([]byte) []byte) string {
	if mac, err := net.ParseMAC(word); err == nil && len(mac) == len(mesh.MAC{}) && mesh.MAC(mac).IsUnicast() {
		return mesh.MAC(append([]byte{0x0a}, digest(mac)...)).String()
	}
	address, err := netip.ParseAddr(word)
	if err != nil || address.IsUnspecified() || address.IsLoopback() {
		return ""
	}
	sum := digest(address.AsSlice())
	if address.Is4() {
		return netip.AddrFrom4([4]byte{0xf0 | sum[0]&7, sum[1], sum[2], sum[3]}).String() // reserved, by RFC 1112
	}
	return netip.AddrFrom16([16]byte(append([]byte{0x20, 0x01, 0x0d, 0xb8}, sum...))).String() // for documentation, by RFC 3849
}
