package files

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
)

// Limits of a JSON file. A few bytes can stand for a large value, so its size alone would not bound the memory that it takes.
const (
	MaxJSONValues = 2_000_000
	MaxJSONItems  = 150_000 // of all its lists together
	MaxJSONText   = 64 << 10
	maxJSONDepth  = 64
)

// JSON returns a file as encoding/json can read it, and refuses one that is past the limits.
// A whole number that another program has written as 2.0 becomes 2.
func JSON(data []byte) ([]byte, error) {
	text, err := Text(data)
	if err != nil {
		return nil, err
	}
	var tidy []byte
	var open []json.Delim
	tokens, copied, items := json.NewDecoder(bytes.NewReader(text)), 0, 0
	tokens.UseNumber()
	for values := 0; values == 0 || len(open) > 0; values++ {
		token, err := tokens.Token()
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return nil, fmt.Errorf("it is not JSON, or is cut short: %w", err)
		}
		if len(open) > 0 && open[len(open)-1] == '[' && token != json.Delim(']') {
			items++
		}
		switch t := token.(type) {
		case json.Delim:
			if t == '[' || t == '{' {
				open = append(open, t)
			} else {
				open = open[:len(open)-1]
			}
		case string:
			if len(t) > MaxJSONText {
				return nil, fmt.Errorf("it has a text of %d bytes, and the limit is %d", len(t), MaxJSONText)
			}
		case json.Number:
			if whole, is := asInteger(t); is {
				end := int(tokens.InputOffset())
				tidy, copied = strconv.AppendInt(append(tidy, text[copied:end-len(t)]...), whole, 10), end
			}
		}
		if values > MaxJSONValues || items > MaxJSONItems || len(open) > maxJSONDepth {
			return nil, fmt.Errorf("it is past the limits of %d values, %d items in its lists, and %d levels", MaxJSONValues, MaxJSONItems, maxJSONDepth)
		}
	}
	return append(tidy, text[copied:]...), nil
}

// asInteger takes only a number that is not written as one.
func asInteger(n json.Number) (whole int64, is bool) {
	if !strings.ContainsAny(n.String(), ".eE") {
		return 0, false
	}
	value, err := n.Float64()
	return int64(value), err == nil && value == math.Trunc(value) && math.Abs(value) < 1<<53
}
