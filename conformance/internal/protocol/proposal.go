package protocol

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"
)

// The limits of a post's content, and of an event's age (HOME-10).
const (
	MaxPostBytes = 1<<20 + 16<<10
	MaxEventAge  = 8 * 24 * time.Hour
)

// What the header of a proposal's JWS says.
const (
	ProposalAlgorithm = "EdDSA"
	ProposalType      = "waypost-proposal+jws"
)

// Proposal is what an agent asks of a thing's home.
type Proposal struct {
	ID     string    `json:"id"`
	From   string    `json:"from"`
	Home   string    `json:"home"`
	At     time.Time `json:"at"`
	Kind   string    `json:"kind"`
	Thing  string    `json:"thing"`
	Action string    `json:"action"`
	Body   Body      `json:"body"`
	Guests []Member  `json:"guests,omitzero"`
}

// Body has the fields of every action on a group.
type Body struct {
	Profile
	Message   string  `json:"message,omitzero"`
	RequestID string  `json:"request_id,omitzero"`
	Vote      string  `json:"vote,omitzero"`
	AgentID   string  `json:"agent_id,omitzero"`
	Type      string  `json:"type,omitzero"`
	Content   Content `json:"content,omitzero"`
}

// Submission is the body of a request to a home.
type Submission struct {
	Signed string `json:"signed"`
}

// Ruling answers a proposal that is taken.
type Ruling struct {
	Thing    Header          `json:"thing"`
	Result   json.RawMessage `json:"result,omitzero"`
	Repeated bool            `json:"repeated,omitzero"`
}

// Joined is the result of the action "join".
type Joined struct {
	JoinedAt int64       `json:"joined_at,omitzero"`
	Request  JoinRequest `json:"request,omitzero"`
}

type jwsHeader struct {
	Algorithm string `json:"alg"`
	Type      string `json:"typ"`
	KeyID     string `json:"kid"`
}

// Segment returns a value as a part of a compact JWS.
func Segment(value any) string { return base64.RawURLEncoding.EncodeToString(Encode(value)) }

// Sign returns the proposal as a compact JWS.
func (p Proposal) Sign(key Key) string { return p.SignAs(key, ProposalAlgorithm, ProposalType) }

// SignAs is Sign with any alg and typ in the header. The signature is Ed25519's whatever they say.
func (p Proposal) SignAs(key Key, algorithm, kind string) string {
	text := Segment(jwsHeader{algorithm, kind, key.ID}) + "." + Segment(p)
	return text + "." + base64.RawURLEncoding.EncodeToString(ed25519.Sign(key.Private, []byte(text)))
}

// OpenProposal returns the proposal in a JWS, which a node must have signed.
func OpenProposal(jws string, signer *Document) (p Proposal, err error) {
	parts := strings.Split(jws, ".")
	if len(parts) != 3 {
		return p, fmt.Errorf("%.80q is not a compact JWS", jws)
	}
	var header jwsHeader
	if err := errors.Join(Decode(unpadded(parts[0]), &header), Decode(unpadded(parts[1]), &p)); err != nil {
		return p, fmt.Errorf("the JWS does not hold a proposal: %w", err)
	}
	switch key := signer.SigningKeys()[header.KeyID]; {
	case header.Algorithm != ProposalAlgorithm || header.Type != ProposalType:
		return p, fmt.Errorf("the JWS has the header %+v", header)
	case key == nil || !ed25519.Verify(key, []byte(parts[0]+"."+parts[1]), unpadded(parts[2])):
		return p, fmt.Errorf("the JWS under %q is not by a key of %s", header.KeyID, signer.ID)
	}
	return p, nil
}
