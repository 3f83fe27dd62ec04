package federation

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"waypost/did"
	"waypost/internal/egress"
	"waypost/internal/fault"
	"waypost/internal/store"
)

const defaultGitHub = "https://github.com"

var (
	githubSyntax = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9-]{0,38}$`)
	githubLimits = egress.Limits{Time: 5 * time.Second, Bytes: 256 << 10}
)

// Proofs is what an agent has claimed and shown about itself. Each proof is of one key, and lapses with it.
type Proofs struct {
	GitHub    string `json:"github,omitzero"`     // as claimed
	GitHubKey string `json:"github_key,omitzero"` // the key that was found among that account's
	HeldKey   string `json:"held_key,omitzero"`   // the key that it has shown that it holds
}

// OnGitHub reports whether the agent's GitHub handle is verified.
func (a *Agent) OnGitHub() bool { return a.KeyDID != "" && a.Traits.V.Proofs.GitHubKey == a.KeyDID }

// Verification returns unverified, github or cryptographic.
func (a *Agent) Verification() string {
	switch {
	case a.KeyDID != "" && a.Traits.V.Proofs.HeldKey == a.KeyDID:
		return "cryptographic"
	case a.OnGitHub():
		return "github"
	}
	return "unverified"
}

// mustHoldKey refuses a caller that may only have copied an agent's public key: anyone can upload anyone's.
func (p *Principal) mustHoldKey(agent *Agent) error {
	if agent.KeyDID == "" || (did.Seed(p.signer) != agent.KeyDID && agent.Traits.V.HandedKey != agent.KeyDID) {
		return fault.Conflict.New("key_unproven", "sign this request with the current key of %s, to show that you hold it", agent)
	}
	return nil
}

// ProveKey records that an agent holds its key.
func (r *Registry) ProveKey(ctx context.Context, by *Principal, agent *Agent) (*Agent, error) {
	if err := by.mustHoldKey(agent); err != nil {
		return nil, err
	}
	return r.prove(ctx, agent, func(p *Proofs) { p.HeldKey = agent.KeyDID })
}

// ClaimGitHub records an agent's GitHub handle, and verifies it if it can. If not, doubt says why.
func (r *Registry) ClaimGitHub(ctx context.Context, by *Principal, agent *Agent, handle string) (changed *Agent, doubt string, err error) {
	if handle = strings.TrimPrefix(strings.TrimSpace(handle), "@"); !githubSyntax.MatchString(handle) {
		return nil, "", fault.InvalidField("github_handle", "must be a GitHub user's name")
	}
	found := agent.KeyDID
	if err = by.mustHoldKey(agent); err == nil {
		err = r.findOnGitHub(ctx, handle, agent.KeyDID)
	}
	if err != nil {
		found, doubt = "", err.Error()
	}
	changed, err = r.prove(ctx, agent, func(p *Proofs) { p.GitHub, p.GitHubKey = handle, found })
	return changed, doubt, err
}

func (r *Registry) findOnGitHub(ctx context.Context, handle, keyDID string) error {
	if err := r.spendOnStranger(); err != nil {
		return err
	}
	address := strings.TrimSuffix(cmp.Or(r.config.GitHub, defaultGitHub), "/") + "/" + handle + ".keys"
	res, err := r.client.Get(ctx, address, "text/plain", githubLimits)
	if err != nil {
		return fmt.Errorf("cannot read %s: %s", address, egress.Explain(err))
	}
	if res.Status != http.StatusOK {
		return fmt.Errorf("%s answered %d", address, res.Status)
	}
	for rest := res.Body; ; {
		var key ssh.PublicKey
		if key, _, _, rest, err = ssh.ParseAuthorizedKey(rest); err != nil {
			return fmt.Errorf("the agent's key is not among those at %s; add it to that account as an SSH key, and ask again", address)
		}
		if plain, ok := key.(ssh.CryptoPublicKey); ok {
			if public, ok := plain.CryptoPublicKey().(ed25519.PublicKey); ok && did.Seed(public) == keyDID {
				return nil
			}
		}
	}
}

// SSHKey returns a signing key in the form in which GitHub takes it, or "" for no key.
func SSHKey(key ed25519.PublicKey) string {
	public, err := ssh.NewPublicKey(key)
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(public)))
}

func (r *Registry) prove(ctx context.Context, agent *Agent, change func(*Proofs)) (changed *Agent, err error) {
	err = r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) (err error) {
		changed, err = retrait(tx, agent.ID, func(t *Traits) { change(&t.Proofs) })
		return err
	})
	return changed, err
}
