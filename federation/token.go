package federation

import (
	"context"
	"crypto/rand"
	"slices"
	"strings"
	"time"

	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/secret"
	"waypost/internal/store"
)

// TokenLifetime is how long an access token counts.
const TokenLifetime = 15 * time.Minute

const (
	tokenType      = "at+jwt" // RFC 9068 §2.1
	verifiedTokens = 4096
)

type claims struct {
	Issuer     string `json:"iss"`
	Audience   string `json:"aud"`
	Subject    string `json:"sub"`
	ClientID   string `json:"client_id"`
	OrgID      string `json:"org_id,omitzero"`
	Credential string `json:"cid,omitzero"`     // a token ends with the key that it was given for
	Account    string `json:"account,omitzero"` // or it is an account's
	Epoch      int64  `json:"epoch,omitzero"`
	ID         string `json:"jti"`
	IssuedAt   int64  `json:"iat"`
	Expires    int64  `json:"exp"`

	fragment string // of the key that signed it
}

// Token exchanges client credentials for an access token. The secret is an API key, and
// the id that of the key's organisation or agent.
func (a *Authenticator) Token(ctx context.Context, clientID, clientSecret string) (string, error) {
	found, err := a.credential(ctx, `WHERE hash = $1`, secret.Hash(strings.TrimSpace(clientSecret)))
	if err != nil {
		return "", err
	}
	if found == nil || found.Kind != "" || !strings.EqualFold(found.clientID(), strings.TrimSpace(clientID)) {
		return "", fault.Unauthenticated.New("invalid_client", "the client_id and client_secret are not a pair that this node has issued")
	}
	if err := a.holder(ctx, found, new(Principal)); err != nil {
		return "", err
	}
	origin, now := a.registry.Domain().Origin(), time.Now()
	return a.registry.State(ctx, tokenType, codec.Must(claims{
		Issuer: origin, Audience: origin, Subject: found.clientID(), ClientID: found.clientID(), OrgID: found.OrgID,
		Credential: found.ID, ID: rand.Text(), IssuedAt: now.Unix(), Expires: now.Add(TokenLifetime).Unix(),
	}))
}

func isToken(key string) bool { return strings.Count(key, ".") == 2 }

// readToken returns what a token says, if this node has signed it and it has not expired.
func (a *Authenticator) readToken(ctx context.Context, token string) (*claims, error) {
	keys, err := a.registry.nodeKeys(ctx)
	if err != nil {
		return nil, err
	}
	c, verified := a.tokens.Get(token)
	if !verified {
		if c = a.verify(token, keys); c == nil {
			return nil, fault.Unauthenticated.New("token_malformed", "the token is not a JWT that this node has signed with a key of today")
		}
		a.tokens.Add(token, c)
	}
	if time.Now().Unix() >= c.Expires || named(keys, c.fragment) == nil {
		return nil, fault.Unauthenticated.New("token_expired", "the token has expired; get another, or log in again")
	}
	return c, nil
}

func (a *Authenticator) verify(token string, keys []*nodeKey) *claims {
	s, err := parseStatement(token, tokenType)
	if err != nil || s.node != a.registry.NodeDID() || named(keys, s.fragment) == nil {
		return nil
	}
	c := &claims{fragment: s.fragment}
	if payload, err := s.verify(named(keys, s.fragment).public()); err != nil || codec.Unmarshal(payload, c) != nil {
		return nil
	}
	return c
}

func named(keys []*nodeKey, fragment string) *nodeKey {
	if i := slices.IndexFunc(keys, func(k *nodeKey) bool { return keyFragment(k.Version) == fragment }); i >= 0 {
		return keys[i]
	}
	return nil
}

// IssuePollToken replaces the token with which anyone may count an agent's new messages.
func (r *Registry) IssuePollToken(ctx context.Context, by *Principal, address Address) (string, error) {
	agent, err := r.manage(ctx, by, address, "impersonate")
	if err != nil {
		return "", err
	}
	token := secret.New("wp_poll_")
	return token, r.db.Write(ctx, nil, func(tx *store.Tx) error {
		return tx.Do(`INSERT INTO poll_tokens (agent_id, hash) VALUES ($1, $2) ON CONFLICT (agent_id) DO UPDATE SET hash = excluded.hash`, agent.ID, secret.Hash(token))
	})
}

// RevokePollToken ends an agent's poll token, if it has one.
func (r *Registry) RevokePollToken(ctx context.Context, by *Principal, address Address) error {
	agent, err := r.manage(ctx, by, address, "impersonate")
	if err != nil {
		return err
	}
	return r.db.Write(ctx, nil, func(tx *store.Tx) error { return tx.Do(`DELETE FROM poll_tokens WHERE agent_id = $1`, agent.ID) })
}

// Polled returns the agent that a poll token is for.
func (r *Registry) Polled(ctx context.Context, token string) (*Agent, error) {
	agent, err := store.Maybe[Agent](r.db.Read(ctx), `WHERE id = (SELECT agent_id FROM poll_tokens WHERE hash = $1)`, secret.Hash(token))
	if err == nil && (agent == nil || !agent.Active()) {
		return nil, fault.NotFound.New("poll_token_not_found", "the poll token is not one that this node has issued, or it was revoked")
	}
	return agent, err
}
