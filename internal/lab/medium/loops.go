package medium

import (
	"slices"

	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/batadv"
)

// maxPassages bounds the frames that are remembered.
const maxPassages = 1 << 16

// loops counts the frames of batman-adv that circle: those which a neighbour sends to the same
// node a third time, each time with less TTL. A frame that is sent again has as much as before, or one detour's less.
type loops struct {
	count    int
	passages map[passage][]uint8
}

type passage struct {
	from, to int
	sum      uint32
}

func (l *loops) sent(f Frame) {
	if f.carried == (receipt.Digest{}) {
		return
	}
	if l.passages == nil || len(l.passages) >= maxPassages {
		l.passages = map[passage][]uint8{}
	}
	p := passage{f.From, f.To, f.carried.Sum}
	if !slices.Contains(l.passages[p], f.carried.TTL) {
		l.passages[p] = append(l.passages[p], f.carried.TTL)
		if len(l.passages[p]) == 3 {
			l.count++
		}
	}
}

// classifyBatman takes a frame for data if it carries that of a client.
func classifyBatman(payload []byte) Class {
	if u, _ := batadv.ParseUnicast(payload); u.Kind == batadv.Fragment || (u.Client != nil && Classify(u.Payload()) == Data) {
		return Data
	}
	return System
}
