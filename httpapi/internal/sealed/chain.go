package sealed

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/google/uuid"
)

const (
	// A reader derives at most this many keys to reach a message.
	maxSkip  = 1000
	headSize = len(uuid.UUID{}) + 4
)

// Chain is one sender's key for one group, from some message on. Earlier ones cannot be read with it.
type Chain struct {
	ID    uuid.UUID `json:"id"`
	Key   []byte    `json:"key"`
	Index uint32    `json:"index"`
}

// NewChain returns a new chain.
func NewChain() Chain { return Chain{ID: uuid.New(), Key: random(keySize)} }

func (c Chain) derive(label byte) []byte {
	mac := hmac.New(sha256.New, c.Key)
	mac.Write([]byte{label})
	return mac.Sum(nil)
}

// From returns the chain from a later message on.
func (c Chain) From(index uint32) (Chain, error) {
	if index < c.Index {
		return c, errors.New("it was sent before this agent was given its sender's key")
	}
	if index-c.Index > maxSkip || len(c.Key) != keySize {
		return c, ErrUnreadable
	}
	for ; c.Index < index; c.Index++ {
		c.Key = c.derive(2)
	}
	return c, nil
}

// Seal encrypts an envelope as the chain's first message.
func (c Chain) Seal(envelope []byte) []byte {
	head, nonce := binary.BigEndian.AppendUint32(c.ID[:], c.Index), random(nonceSize)
	return gcm(c.derive(1)).Seal(slices.Concat([]byte{tagSenderKey}, head, nonce), nonce, envelope, head)
}

// ChainOf returns the id of the chain that a message to a group was encrypted with.
func ChainOf(sealed []byte) (uuid.UUID, error) {
	if len(sealed) < 1+headSize+nonceSize || sealed[0] != tagSenderKey {
		return uuid.Nil, ErrUnreadable
	}
	return uuid.UUID(sealed[1:]), nil
}

// Open decrypts any of the chain's messages.
func (c Chain) Open(sealed []byte) ([]byte, error) {
	if _, err := ChainOf(sealed); err != nil {
		return nil, err
	}
	head, rest := sealed[1:1+headSize], sealed[1+headSize:]
	c, err := c.From(binary.BigEndian.Uint32(head[len(c.ID):]))
	if err != nil {
		return nil, err
	}
	envelope, err := gcm(c.derive(1)).Open(nil, rest[:nonceSize], rest[nonceSize:], head)
	if err != nil {
		return nil, ErrUnreadable
	}
	return envelope, nil
}
