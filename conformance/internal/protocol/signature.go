package protocol

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"
)

// MaxSkew is how far a signed time may be from the receiver's clock (SIG-4).
const MaxSkew = 5 * time.Minute

// Coverage is what a node's signature covers (SIG-2).
func Coverage() []string { return []string{"(request-target)", "host", "date", "digest"} }

// Key is a key pair, and the id that it signs under.
type Key struct {
	ID      string
	Private ed25519.PrivateKey
}

// NewKey makes a key.
func NewKey(id string) Key {
	seed := make([]byte, ed25519.SeedSize)
	rand.Read(seed)
	return Key{ID: id, Private: ed25519.NewKeyFromSeed(seed)}
}

// Public returns the key's public half.
func (k Key) Public() ed25519.PublicKey { return k.Private.Public().(ed25519.PublicKey) }

// As returns the same key under another id.
func (k Key) As(id string) Key { return Key{ID: id, Private: k.Private} }

// Sign returns the signature of a text in base64.
func (k Key) Sign(text string) string {
	return base64.StdEncoding.EncodeToString(ed25519.Sign(k.Private, []byte(text)))
}

// Method returns the key as a document usually lists it, under a relative id.
func (k Key) Method() Method {
	did, fragment, _ := strings.Cut(k.ID, "#")
	return Method{ID: "#" + fragment, Type: "Ed25519VerificationKey2020", Controller: did, Multibase: Multibase(k.Public())}
}

// Hash returns the SHA-256 of a body in base64.
func Hash(body []byte) string {
	sum := sha256.Sum256(body)
	return base64.StdEncoding.EncodeToString(sum[:])
}

// Sign signs the request as a node does.
func (r *Request) Sign(key Key) *Request { return r.SignCavage(key, time.Now(), Coverage()...) }

// SignCavage signs some parts of the request, in the format of draft-cavage-http-signatures-12.
func (r *Request) SignCavage(key Key, at time.Time, covered ...string) *Request {
	r.Header.Set("Date", at.UTC().Format(http.TimeFormat))
	r.SetDigest()
	r.SetSignature(key.ID, covered, key.Sign(r.cavageText(covered)))
	return r
}

// SetDigest makes the Digest header match the body.
func (r *Request) SetDigest() { r.Header.Set("Digest", "SHA-256="+Hash(r.Body)) }

// SetSignature writes a Signature header in draft-cavage's format.
func (r *Request) SetSignature(keyID string, covered []string, signature string) {
	r.Header.Set("Signature", fmt.Sprintf(`keyId=%q,algorithm="ed25519",headers=%q,signature=%q`, keyID, strings.Join(covered, " "), signature))
}

func (r *Request) cavageText(covered []string) string {
	lines := make([]string, len(covered))
	for i, name := range covered {
		lines[i] = name + ": " + r.component(name)
	}
	return strings.Join(lines, "\n")
}

// SignRFC9421 signs some parts of the request, in the format of RFC 9421 §2.5.
func (r *Request) SignRFC9421(key Key, at time.Time, covered ...string) *Request {
	r.Header.Set("Content-Digest", "sha-256=:"+Hash(r.Body)+":")
	var text strings.Builder
	for _, name := range covered {
		fmt.Fprintf(&text, "%q: %s\n", name, r.component(name))
	}
	parameters := fmt.Sprintf(`("%s");created=%d;keyid=%q`, strings.Join(covered, `" "`), at.Unix(), key.ID)
	r.Header.Set("Signature-Input", "sig1="+parameters)
	r.Header.Set("Signature", "sig1=:"+key.Sign(text.String()+`"@signature-params": `+parameters)+":")
	return r
}

// component returns the value that either format signs under a name.
func (r *Request) component(name string) string {
	path, query, _ := strings.Cut(r.Target, "?")
	switch name {
	case "(request-target)":
		return strings.ToLower(r.Method) + " " + r.Target
	case "host", "@authority":
		return r.Host
	case "@method":
		return r.Method
	case "@target-uri":
		return Origin(r.Host) + r.Target
	case "@path":
		return path
	case "@query":
		return "?" + query
	}
	return strings.Join(r.Header.Values(name), ", ")
}

var signatureParameter = regexp.MustCompile(`(\w+)="([^"]*)"`)

// Verify checks a received request against SIG-1 to SIG-4 and its supposed signer's document.
func (r *Request) Verify(signer *Document) error {
	parameters := map[string]string{}
	for _, match := range signatureParameter.FindAllStringSubmatch(r.Header.Get("Signature"), -1) {
		parameters[match[1]] = match[2]
	}
	covered := strings.Fields(parameters["headers"])
	for _, name := range Coverage() {
		if !slices.Contains(covered, name) {
			return fmt.Errorf("SIG-2: the signature does not cover %s", name)
		}
	}
	if algorithm, hash, _ := strings.Cut(r.Header.Get("Digest"), "="); !strings.EqualFold(algorithm, "SHA-256") || hash != Hash(r.Body) {
		return errors.New("SIG-3: the digest is not the body's")
	}
	if at, err := http.ParseTime(r.Header.Get("Date")); err != nil || time.Since(at).Abs() > MaxSkew {
		return fmt.Errorf("SIG-4: the date is %q", r.Header.Get("Date"))
	}
	signature, err := base64.StdEncoding.DecodeString(parameters["signature"])
	for id, key := range signer.SigningKeys() {
		named := parameters["keyId"] == id || parameters["keyId"] == signer.ID
		if err == nil && named && ed25519.Verify(key, []byte(r.cavageText(covered)), signature) {
			return nil
		}
	}
	return fmt.Errorf("SIG-1: the signature under %q is not by a key of %s", parameters["keyId"], signer.ID)
}
