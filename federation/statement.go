package federation

import (
	"context"
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"

	"waypost/did"
	"waypost/internal/fault"
)

// A statement is a compact JWS by a node's key. Its type keeps one made for one purpose from serving another.
type statement struct {
	jws      *jose.JSONWebSignature
	node     did.Web
	fragment string
}

func badStatement(why string) *fault.Error {
	return fault.Forbidden.New("statement_invalid", "the signed statement %s", why)
}

// State returns the node's signed statement of a payload.
func (r *Registry) State(ctx context.Context, kind string, payload []byte) (string, error) {
	signed, err := r.signJWS(ctx, payload, new(jose.SignerOptions).WithType(jose.ContentType(kind)))
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

func parseStatement(text, kind string) (*statement, error) {
	jws, err := jose.ParseSignedCompact(text, []jose.SignatureAlgorithm{jose.EdDSA})
	if err != nil {
		return nil, badStatement("is not a compact JWS with EdDSA")
	}
	header, s := jws.Signatures[0].Protected, &statement{jws: jws}
	if s.node, s.fragment, err = did.ParseKeyID(header.KeyID); err != nil || s.fragment == "" || header.ExtraHeaders[jose.HeaderType] != kind {
		return nil, badStatement("needs a node's key as its kid, and the typ " + kind)
	}
	return s, nil
}

func (s *statement) verify(key ed25519.PublicKey) ([]byte, error) {
	payload, err := s.jws.Verify(key)
	if err != nil {
		return nil, badStatement("was not made by the key that it names")
	}
	return payload, nil
}

// Stated verifies a statement by any node, and returns that node and the payload. With former set, a key that it has replaced will do.
// The code key_unknown says that the node does not publish the key, or not yet.
func (r *Registry) Stated(ctx context.Context, text, kind string, former bool) (*Peer, []byte, error) {
	s, err := parseStatement(text, kind)
	if err != nil {
		return nil, nil, err
	}
	key, err := r.statingKey(ctx, s, former, time.Time{})
	if fault.Code(err) == "key_unknown" {
		key, err = r.statingKey(ctx, s, former, time.Now())
	}
	if err != nil {
		return nil, nil, err
	}
	payload, err := s.verify(key)
	return &Peer{DID: s.node}, payload, err
}

func (r *Registry) statingKey(ctx context.Context, s *statement, former bool, doubt time.Time) (ed25519.PublicKey, error) {
	var doc *did.Document
	err := r.mustNotBeBlocked(ctx, s.node.Host())
	switch {
	case err != nil:
	case s.node == r.NodeDID():
		doc, err = r.NodeDocument(ctx)
	default:
		if doc, err = r.documents.Refresh(ctx, s.node, doubt); err != nil {
			err = lookupFault(err, s.node, fault.Forbidden, "statement_invalid")
		}
	}
	if err != nil {
		return nil, err
	}
	keys := doc.Keys
	if former {
		keys = slices.Concat(keys, doc.Former)
	}
	for _, key := range keys {
		if key.Fragment == s.fragment {
			return key.Public, nil
		}
	}
	return nil, fault.Forbidden.New("key_unknown", "%s publishes no key %.40q", s.node, s.fragment)
}
