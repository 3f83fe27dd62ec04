package node_test

import (
	"fmt"
	"testing"

	"waypost/internal/store"
)

func TestRotatingTheNodesKeyLosesNothing(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		alpha := alice.site
		published := func(count string) {
			w.Helper()
			alpha.nobody().do("GET /.well-known/did.json", nil).want(200, "verificationMethod.#", count)
			alpha.nobody().do("GET /.well-known/jwks.json", nil).want(200, "keys.#", count)
		}
		for i := range 30 {
			if alice.send(bob, i); i == 10 {
				bob.take().want(200, "payload", "0") // so that the old key is in its cache
				alpha.admin().do("POST /admin/node-key", nil).want(201, "id", "~#key-2")
				published("2")
			} else if i == 20 {
				alpha.admin().do("POST /admin/node-key", object{"revoke": true}).want(201, "id", "~#key-3")
				published("1")
			}
		}
		for i := 1; i < 30; i++ {
			bob.take().want(200, "payload", fmt.Sprint(i))
		}
		latest := alpha.admin().do("POST /admin/node-key", nil).at("key")
		published("2")
		alpha.offline(func(tx *store.Tx) error { return tx.Do(`UPDATE node_keys SET created_at = created_at - 601000`) })
		published("1")
		alpha.nobody().do("GET /.well-known/did.json", nil).want(200, "verificationMethod.0.publicKeyMultibase", latest)
	})
}
