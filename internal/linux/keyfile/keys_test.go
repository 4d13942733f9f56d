package keyfile

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/proto/seal"
)

var newKey = []byte("the new key of this mesh")

func TestAKeyFile(t *testing.T) {
	keys, err := parseKeys([]byte("\ufeff# ours\r\n " + string(newKey) + " \r\n\r\nNone\r\n"))
	if err != nil || !reflect.DeepEqual(keys, seal.Keys{newKey, nil}) {
		t.Errorf("%q, %v", keys, err)
	}
	for text, want := range map[string]string{"": "no key", "#\nhunter2": "line 2: a key has at least", strings.Repeat("none\n", 5): "line 5: the limit"} {
		if _, err := parseKeys([]byte(text)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter") {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func FuzzKeys(f *testing.F) {
	f.Add([]byte("none\n0123456789abcdef"))
	f.Fuzz(func(t *testing.T, data []byte) {
		keys, err := parseKeys(data)
		if weak := func(key []byte) bool { return key != nil && len(key) < MinKeyLen }; err == nil && (len(keys) == 0 || len(keys) > MaxKeys || slices.ContainsFunc(keys, weak)) {
			t.Fatalf("%q", keys)
		}
	})
}
