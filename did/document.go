package did

import (
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"waypost/internal/codec"
)

// A signature that names no key is tried against each, so their number is capped.
const maxSigningKeys = 16

// Document is what a DID document says about signing, names and services.
type Document struct {
	ID          Web
	AlsoKnownAs []string
	Keys        []Key // only those that may sign
	Services    []Service
}

// Key is a signing key and the fragment that names it within its document.
type Key struct {
	Fragment string
	Public   ed25519.PublicKey
}

// Service is a service entry whose endpoint is one URI.
type Service struct {
	Fragment string
	Type     string
	Endpoint string
}

// wireDocument keeps list members raw, so that one we do not understand is skipped.
type wireDocument struct {
	Context        any               `json:"@context"`
	ID             string            `json:"id"`
	AlsoKnownAs    []string          `json:"alsoKnownAs,omitzero"`
	Methods        []json.RawMessage `json:"verificationMethod"`
	Authentication []json.RawMessage `json:"authentication"`
	Assertion      []json.RawMessage `json:"assertionMethod"`
	Agreement      []json.RawMessage `json:"keyAgreement,omitzero"`
	Services       []json.RawMessage `json:"service"`
}

type wireService struct {
	ID       string `json:"id"`
	Type     string `json:"type"`
	Endpoint string `json:"serviceEndpoint"`
}

// ParseDocument reads the document that was served for id.
func ParseDocument(id Web, data []byte) (*Document, error) {
	var wire wireDocument
	if err := codec.Unmarshal(codec.TrimBOM(data), &wire); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if named, err := ParseWeb(wire.ID); err != nil || named != id {
		return nil, fmt.Errorf("%w: its id is not %s", ErrInvalid, id)
	}
	doc := &Document{ID: id, AlsoKnownAs: wire.AlsoKnownAs}
	for _, method := range wire.signers(id) {
		fragment, own := fragmentOf(id, method.ID)
		known := slices.ContainsFunc(doc.Keys, func(k Key) bool { return k.Fragment == fragment })
		if key, err := method.Key(); err == nil && own && !known && len(doc.Keys) < maxSigningKeys {
			doc.Keys = append(doc.Keys, Key{Fragment: fragment, Public: key})
		}
	}
	for _, service := range decodeEach[wireService](wire.Services) {
		fragment, _ := fragmentOf(id, service.ID)
		doc.Services = append(doc.Services, Service{Fragment: fragment, Type: service.Type, Endpoint: service.Endpoint})
	}
	return doc, nil
}

// signers returns the methods under authentication or assertionMethod, embedded
// or by reference. A document with neither list offers all but its keyAgreement keys.
func (w *wireDocument) signers(id Web) []Method {
	listed := func(references []json.RawMessage) map[string]bool {
		fragments := map[string]bool{}
		for _, reference := range decodeEach[string](references) {
			if fragment, own := fragmentOf(id, reference); own {
				fragments[fragment] = true
			}
		}
		return fragments
	}
	relationships := slices.Concat(w.Authentication, w.Assertion)
	signing, agreeing := listed(relationships), listed(w.Agreement)
	unstated := w.Authentication == nil && w.Assertion == nil
	methods := decodeEach[Method](relationships)
	for _, method := range decodeEach[Method](w.Methods) {
		if fragment, _ := fragmentOf(id, method.ID); signing[fragment] || (unstated && !agreeing[fragment]) {
			methods = append(methods, method)
		}
	}
	return methods
}

// fragmentOf expands a possibly relative reference (DID Core §3.2.2) and reports
// whether it points into id's own document.
func fragmentOf(id Web, reference string) (fragment string, own bool) {
	if fragment, relative := strings.CutPrefix(reference, "#"); relative {
		return fragment, true
	}
	named, fragment, err := ParseKeyID(reference)
	return fragment, err == nil && named == id
}

func decodeEach[T any](list []json.RawMessage) []T {
	var decoded []T
	for _, raw := range list {
		var value T
		if codec.Unmarshal(raw, &value) == nil {
			decoded = append(decoded, value)
		}
	}
	return decoded
}

// SigningKeys returns the key with the given fragment, or all of them for "".
func (d *Document) SigningKeys(fragment string) []ed25519.PublicKey {
	var keys []ed25519.PublicKey
	for _, key := range d.Keys {
		if fragment == "" || key.Fragment == fragment {
			keys = append(keys, key.Public)
		}
	}
	return keys
}

// Endpoint returns the endpoint of the first service of a type, or "".
func (d *Document) Endpoint(serviceType string) string {
	for _, service := range d.Services {
		if service.Type == serviceType {
			return service.Endpoint
		}
	}
	return ""
}

// MarshalJSON returns the document as it is served.
func (d *Document) MarshalJSON() ([]byte, error) {
	id := d.ID.String()
	wire := wireDocument{
		Context:     []string{"https://www.w3.org/ns/did/v1", "https://w3id.org/security/suites/ed25519-2020/v1"},
		ID:          id,
		AlsoKnownAs: d.AlsoKnownAs,
	}
	for _, key := range d.Keys {
		method := Method{ID: id + "#" + key.Fragment, Type: "Ed25519VerificationKey2020", Controller: id, Multibase: Multibase(key.Public)}
		wire.Methods = append(wire.Methods, codec.Must(method))
		wire.Authentication = append(wire.Authentication, codec.Must(method.ID))
	}
	wire.Assertion = wire.Authentication
	for _, service := range d.Services {
		wire.Services = append(wire.Services, codec.Must(wireService{id + "#" + service.Fragment, service.Type, service.Endpoint}))
	}
	return codec.Marshal(wire)
}
