package rest

import (
	"time"

	"waypost/federation"
	"waypost/internal/fault"
	"waypost/relay"
)

// OrNull returns nil for a zero value, for fields that are null when absent.
func OrNull[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}

// Seconds returns a duration that a caller gave in seconds.
func Seconds(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }

// Address parses an agent's name from a body. The empty string is no address.
func Address(text string) (federation.Address, error) {
	if text == "" {
		return federation.Address{}, nil
	}
	return federation.ParseAddress(text)
}

// Map words each item of a list.
func Map[In, Out any](items []In, word func(In) Out) []Out {
	worded := make([]Out, len(items))
	for i, item := range items {
		worded[i] = word(item)
	}
	return worded
}

// Plain words a fault for the routes that are Waypost's own.
func Plain(_ *Op, f *fault.Error) (int, any) {
	return int(f.Kind), relay.Refusal{Code: f.Code, Detail: f.Message, Items: f.Items}
}
