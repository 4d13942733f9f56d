package dot11

import "bytes"

// Poll is the payload of a frame that is sent only for its status. The messages of receipts begin with it.
const Poll = "ulfr\x02"

// IsPoll reports whether a payload is that, with a zero or nothing after it. A tally may follow the zero.
func IsPoll(payload []byte) bool {
	return bytes.HasPrefix(payload, []byte(Poll)) && (len(payload) == len(Poll) || payload[len(Poll)] == 0)
}
