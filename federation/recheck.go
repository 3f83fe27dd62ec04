package federation

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"reflect"
	"slices"

	"waypost/internal/fault"
)

// Recheck refuses a caller whose key, account or agent has been ended since it was authenticated,
// or whose rights have changed. A stream calls it before each thing that it sends.
// The expiry of a token does not count: that only limits when a request may begin.
func (a *Authenticator) Recheck(ctx context.Context, p *Principal) error {
	ended := func(err error) error {
		return cmp.Or[error](err, fault.Unauthenticated.New("credential_invalid", "the credential has ended, or its rights have changed"))
	}
	if p.account != nil {
		now := &Principal{site: p.site}
		if err := a.byAccount(ctx, &claims{Account: p.account.ID, Epoch: p.account.Epoch}, now); err != nil || !reflect.DeepEqual(now.grants, p.grants) {
			return ended(err)
		}
	}
	if p.visit != "" {
		if _, err := a.standingVisit(ctx, p.visit); err != nil {
			return err
		}
	}
	if p.key != nil {
		if key, err := a.credential(ctx, `WHERE id = $1`, p.key.ID); !key.stands() {
			return ended(err)
		}
	}
	if p.agent == nil || !p.agent.Local() {
		return nil
	}
	agent, err := a.registry.ByID(ctx, p.agent.ID)
	if err != nil || p.signer == nil {
		return cmp.Or(err, cmp.Or(agent, p.agent).mustBeActive())
	}
	if keys, err := a.registry.signingKeys(ctx, agent); !slices.ContainsFunc(keys, func(key ed25519.PublicKey) bool { return key.Equal(p.signer) }) {
		return ended(err)
	}
	return agent.mustBeActive()
}
