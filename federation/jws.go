package federation

import (
	"strings"

	"github.com/go-jose/go-jose/v4"
)

// KeySetPath is where a node publishes its key for verifiers of JWS.
const KeySetPath = "/.well-known/jwks.json"

// KeySet returns the node's public key as a JWK Set (RFC 7517 §5).
func (r *Registry) KeySet() jose.JSONWebKeySet {
	return jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: r.key.private.Public(), KeyID: r.keyID(), Algorithm: string(jose.EdDSA), Use: "sig"}}}
}

// SignDetached returns the protected header and signature of a detached JWS
// (RFC 7515 appendix F) by the node, whose key set is named as under baseURL.
func (r *Registry) SignDetached(payload []byte, baseURL string) (protected, signature string, err error) {
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: r.key.private},
		new(jose.SignerOptions).WithType("JOSE").WithHeader("kid", r.keyID()).WithHeader("jku", baseURL+KeySetPath))
	if err != nil {
		return "", "", err
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return "", "", err
	}
	compact, err := signed.DetachedCompactSerialize()
	protected, signature, _ = strings.Cut(compact, "..")
	return protected, signature, err
}
