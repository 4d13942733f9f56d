package babeld

import "testing"

func TestASourceSpecificRouteIsNotTakenForThePlainOne(t *testing.T) {
	const defaultRoute = "\x02\x00\x00\x00\x01\x90\x00\x01\x00\x60"
	for subTLVs, want := range map[string]bool{"": true, "\x00\x02\x01\x80": true, "\x80\x02\x08\xfd": false, "\x00\x02\x01\x00\x80\x00": false} {
		if _, taken := new(defaults).parseUpdate([]byte(defaultRoute + subTLVs)); taken != want {
			t.Errorf("with %q it is taken: %v", subTLVs, taken)
		}
	}
}
