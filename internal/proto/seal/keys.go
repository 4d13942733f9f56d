// Package seal authenticates the messages between neighbours that share a key: AODV's, and ulfrad's own frames.
package seal

import (
	"crypto/hmac"
	"crypto/sha256"
	"slices"
)

// Keys are the secrets of a mesh. The first seals what is sent, and any may
// have sealed what is taken. A nil key stands for no seal, and so does having none.
type Keys [][]byte

// Seals reports whether what is sent gets a seal.
func (k Keys) Seals() bool { return len(k) > 0 && k[0] != nil }

// TagSize is how much of an HMAC-SHA-256 is sent.
const TagSize = 16

// Tag returns the first key's for a message, and for what else the seal is to cover.
func (k Keys) Tag(context, message []byte) []byte {
	mac := hmac.New(sha256.New, k[0])
	mac.Write(context)
	mac.Write(message)
	return mac.Sum(nil)[:TagSize]
}

// Verify reports whether a message ends in the tag of any key.
func (k Keys) Verify(context, tagged []byte) bool {
	at := len(tagged) - TagSize
	return at >= 0 && slices.ContainsFunc(k, func(key []byte) bool {
		return key != nil && hmac.Equal(tagged[at:], Keys{key}.Tag(context, tagged[:at]))
	})
}

// TakeUnsealed reports whether a message needs no seal.
func (k Keys) TakeUnsealed() bool {
	return len(k) == 0 || slices.ContainsFunc(k, func(key []byte) bool { return key == nil })
}
