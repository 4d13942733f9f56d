package files

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
)

func TestJSONReadsAsTheCleanFileDoes(t *testing.T) {
	got, err := JSON([]byte("\ufeff{\"a\": [2.0, 1e3,0.5, -0.0],\r\n\"2.0\": 3.00}"))
	if want := "{\"a\": [2, 1000,0.5, 0],\n\"2.0\": 3}"; string(got) != want || err != nil {
		t.Errorf("%q, %v", got, err)
	}
}

func TestJSONPastALimitIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"[" + strings.Repeat("null,", MaxJSONItems) + "0]": "past the limits",
		`"` + strings.Repeat("a", MaxJSONText+1) + `"`:     "it has a text of",
		strings.Repeat("[", 100):                           "past the limits",
		`{"a": [`:                                          "cut short",
		"":                                                 "cut short",
	} {
		if _, err := JSON([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20s: %v", text, err)
		}
	}
}

func FuzzJSON(f *testing.F) {
	f.Add(`{"a": [2.0, "x", {"b": 1e2}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		var before, after any
		tidy, err := JSON([]byte(text))
		if err != nil || strings.Contains(text, "\u00a0") || json.Unmarshal([]byte(text), &before) != nil {
			return
		}
		if err := json.Unmarshal(tidy, &after); err != nil || !reflect.DeepEqual(before, after) {
			t.Errorf("%s has become %s: %v", text, tidy, err)
		}
	})
}
