package replica

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"time"
)

// Shelf is a cache that all replicas share. Its entries hold peers' keys, so each is
// authenticated: whoever can write to Valkey must not be able to speak for a peer.
type Shelf struct {
	link   *Link
	secret []byte
}

// Shelf returns the cache of the replicas that know a secret.
func (l *Link) Shelf(secret string) *Shelf { return &Shelf{link: l, secret: []byte(secret)} }

func (s *Shelf) seal(key string, data []byte) []byte {
	mac := hmac.New(sha256.New, s.secret)
	mac.Write([]byte("shelf\x00" + s.link.prefix + key + "\x00"))
	mac.Write(data)
	return mac.Sum(nil)
}

// Load returns what was stored under a key, or nil.
func (s *Shelf) Load(key string) []byte {
	client := s.link.client.Load()
	if client == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), countTime)
	defer cancel()
	stored, _ := (*client).Do(ctx, (*client).B().Get().Key(s.link.prefix+key).Build()).AsBytes() // any failure is a miss
	if len(stored) < sha256.Size || !hmac.Equal(stored[:sha256.Size], s.seal(key, stored[sha256.Size:])) {
		return nil
	}
	return stored[sha256.Size:]
}

// Store keeps data for a while, if Valkey is up.
func (s *Shelf) Store(key string, data []byte, lifetime time.Duration) {
	if client := s.link.client.Load(); client != nil {
		ctx, cancel := context.WithTimeout(context.Background(), countTime)
		defer cancel()
		(*client).Do(ctx, (*client).B().Set().Key(s.link.prefix+key).Value(string(s.seal(key, data))+string(data)).Px(lifetime).Build())
	}
}
