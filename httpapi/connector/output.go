package connector

import (
	"errors"
	"sync"
	"unicode/utf8"
)

const (
	maxOutput = 64 << 20
	// Even if every byte needs escaping in JSON, a piece fits in a message.
	maxPiece = 512 << 10
)

// output holds what a command has written until it is sent. Writing never blocks,
// so a command is not held up, nor its last words lost, while the node is down.
type output struct {
	written  chan struct{}
	overflow func()

	mu      sync.Mutex
	pending []byte
	total   int
}

func newOutput(overflow func()) *output {
	return &output{written: make(chan struct{}, 1), overflow: overflow}
}

func (o *output) Write(data []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.total += len(data); o.total > maxOutput {
		o.pending = nil
		o.overflow()
		return 0, errors.New("too much output")
	}
	o.pending = append(o.pending, data...)
	select {
	case o.written <- struct{}{}:
	default:
	}
	return len(data), nil
}

func (o *output) overflowed() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.total > maxOutput
}

// take returns the next piece, never ending within a character unless no more will
// come, and whether it is the last.
func (o *output) take(ended bool) (piece []byte, last bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	end := min(len(o.pending), maxPiece)
	if last = ended && end == len(o.pending); !last {
		for start := end - 1; start >= 0 && start > end-utf8.UTFMax; start-- {
			if utf8.RuneStart(o.pending[start]) {
				if !utf8.FullRune(o.pending[start:end]) {
					end = start
				}
				break
			}
		}
	}
	piece, o.pending = o.pending[:end:end], o.pending[end:]
	return piece, last
}
