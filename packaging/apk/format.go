package main

import (
	"compress/flate"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"slices"
)

// This file has the format, which apk-v3(5) describes. A package is a tree of values, and then a block for each file's contents.

// value has its type in the top four bits. The rest is the offset in the tree at which it is stored. Zero is no value.
type value uint32

const (
	numberType value = 0x2 << 28
	textType   value = 0xa << 28
	arrayType  value = 0xd << 28
	objectType value = 0xe << 28

	treeBlock, contentsBlock = 0, 2
	treeHeader               = 8
)

// fields are those of an object, by their numbers.
type fields map[int]value

type pack struct {
	tree, contents []byte
	root           value
	installedSize  int
}

var order = binary.LittleEndian

func padded(b []byte, multiple int) []byte { return append(b, make([]byte, -len(b)&(multiple-1))...) }

func (p *pack) store(kind value, first int, rest []byte) value {
	offset := value(treeHeader + len(p.tree))
	p.tree = padded(append(order.AppendUint32(p.tree, uint32(first)), rest...), 4)
	return kind | offset
}

func (p *pack) number(n int) value { return p.store(numberType, n, nil) }

func (p *pack) text(s string) value {
	if s == "" {
		return 0
	}
	return p.store(textType, len(s), []byte(s))
}

// slots stores values after their count, which includes itself.
func (p *pack) slots(kind value, values []value) value {
	var b []byte
	for _, v := range values {
		b = order.AppendUint32(b, uint32(v))
	}
	return p.store(kind, len(values)+1, b)
}

func (p *pack) array(items []value) value {
	if len(items) == 0 {
		return 0
	}
	return p.slots(arrayType, items)
}

func (p *pack) object(f fields) value {
	values := make([]value, slices.Max(slices.Collect(maps.Keys(f))))
	for field, v := range f {
		values[field-1] = v
	}
	return p.slots(objectType, values)
}

func block(kind uint32, body []byte) []byte {
	return padded(append(order.AppendUint32(nil, kind<<30|uint32(4+len(body))), body...), 8)
}

// addContents gives an empty file no block.
func (p *pack) addContents(directory, place int, data []byte) {
	if len(data) > 0 {
		owner := order.AppendUint32(order.AppendUint32(nil, uint32(directory)), uint32(place))
		p.contents = append(p.contents, block(contentsBlock, append(owner, data...))...)
	}
	p.installedSize += len(data)
}

func (p *pack) write(w io.Writer) error {
	tree := append(order.AppendUint32(make([]byte, 4), uint32(p.root)), p.tree...)
	if _, err := io.WriteString(w, "ADBd"); err != nil { // all that follows is deflated
		return err
	}
	deflated, err := flate.NewWriter(w, flate.DefaultCompression)
	if err != nil {
		return err
	}
	_, err = deflated.Write(slices.Concat([]byte("ADB.pckg"), block(treeBlock, tree), p.contents))
	return errors.Join(err, deflated.Close())
}
