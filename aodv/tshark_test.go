package aodv

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/internal/proto/seal"
)

// decoded returns tshark's reading of each message, as field=value.
func decoded(t *testing.T, messages [][]byte) []string {
	var packets [][]byte
	for _, m := range messages {
		packets = append(packets, ippacket.NewUDP(netip.AddrPortFrom(at(1), Port), netip.AddrPortFrom(at(2), Port), netDiameter, m))
	}
	fields := strings.Fields(`aodv.type aodv.flags.rreq_gratuitous aodv.flags.rreq_destinationonly aodv.flags.rreq_unknown aodv.flags.rrep_ack
		aodv.flags.rerr_nodelete aodv.prefix_sz aodv.hopcount aodv.rreq_id aodv.destcount aodv.dest_ip aodv.unreach_dest_ip aodv.dest_seqno
		aodv.orig_ip aodv.orig_seqno aodv.lifetime aodv.ext_type _ws.malformed _ws.expert.message`)
	return labtest.Dissect(t, packets, fields...)
}

func TestTsharkReadsEveryKindOfMessage(t *testing.T) {
	p := newPair(seal.Keys{oldKey}, seal.Keys{oldKey})
	_, question := p.seals[2].Open(p.now, p.message())
	_, proof := p.seals[1].Open(p.now, p.seal(2, question[0]))
	const request = "type=1 rreq_gratuitous=1 rreq_destinationonly=0 rreq_unknown=1 hopcount=2 rreq_id=7 dest_ip=10.0.0.6 dest_seqno=9 orig_ip=10.0.0.1 orig_seqno=3"
	q := rreq{gratuitous: true, unknown: true, hops: 2, id: 7, destination: at(6), destinationSeq: 9, originator: at(1), originatorSeq: 3}
	avoiding, querying := q, q
	avoiding.avoid, querying.query = []netip.Addr{at(2), at(3)}, query{at(1), at(2), 2}
	var messages [][]byte
	var want []string
	for _, c := range []struct {
		data []byte
		want string
	}{
		{q.marshal(), request}, {avoiding.marshal(), request + " ext_type=64"}, {querying.marshal(), request + " ext_type=69"},
		{
			rreq{destinationOnly: true, destination: anywhere, originator: at(1)}.marshal(),
			"type=1 rreq_gratuitous=0 rreq_destinationonly=1 rreq_unknown=0 hopcount=0 rreq_id=0 dest_ip=0.0.0.0 dest_seqno=0 orig_ip=10.0.0.1 orig_seqno=0",
		},
		{
			rrep{wantsAck: true, bits: 24, hops: 1, destination: at(0x706), destinationSeq: 9, originator: at(1), lifetime: 6 * time.Second, end: at(5)}.marshal(),
			"type=2 rrep_ack=1 prefix_sz=24 hopcount=1 dest_ip=10.0.7.6 dest_seqno=9 orig_ip=10.0.0.1 lifetime=6000 ext_type=70",
		},
		{
			rrep{answer: true, destination: at(1), destinationSeq: 9, originator: at(1), lifetime: 2 * time.Second}.marshal(),
			"type=2 rrep_ack=0 prefix_sz=0 hopcount=0 dest_ip=10.0.0.1 dest_seqno=9 orig_ip=10.0.0.1 lifetime=2000 ext_type=65",
		},
		{rerr{true, []unreachable{{at(6), 9}, {at(4), 5}}}.marshal(), "type=3 rerr_nodelete=1 destcount=2 unreach_dest_ip=10.0.0.6,10.0.0.4 dest_seqno=9,5"},
		{rrepAck{}.marshal(), "type=4"}, {question[0].Data, "type=4"}, {proof[0].Data, "type=4"},
	} {
		// tshark reads extensions only after a request or a reply.
		sealed := c.want
		if strings.Contains(c.want, "ext_type") {
			sealed += ",66"
		} else if c.data[0] <= typeRREP {
			sealed += " ext_type=66"
		}
		messages, want = append(messages, c.data, p.seal(1, Send{Data: c.data}).Data), append(want, c.want, sealed)
	}
	if got := strings.Join(decoded(t, messages), "\n"); got != strings.Join(want, "\n") {
		t.Errorf("tshark reads\n%s\nwant\n%s", got, strings.Join(want, "\n"))
	}
}
