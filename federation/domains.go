package federation

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/uptrace/bun"

	"waypost/did"
	"waypost/internal/fault"
	"waypost/internal/store"
)

// Rule is what the node thinks of a whole domain.
type Rule string

// The rules. An allowed domain matches host and port exactly; a blocked one
// covers its subdomains, and wins.
const (
	Allow Rule = "allow"
	Block Rule = "block"
)

// DomainRule is a rule for one domain.
type DomainRule struct {
	bun.BaseModel `bun:"table:domain_rules"`

	Domain    string
	Rule      Rule
	CreatedAt store.Time // zero for one that comes from the node's settings
}

type domainRules []*DomainRule

func (r *Registry) rules(db store.Reader) (domainRules, error) {
	rules, err := store.Cached[DomainRule](db, `ORDER BY domain`)
	for _, host := range r.config.Allowed {
		rules = append(rules, &DomainRule{Domain: host.String(), Rule: Allow})
	}
	return rules, err
}

func (r *Registry) refuseBlocked(rules domainRules, hosts []did.Host) error {
	for _, rule := range rules {
		name, _, _ := strings.Cut(rule.Domain, ":")
		for _, host := range hosts {
			if rule.Rule != Block || host == r.config.Domain || !strings.HasSuffix(host.Name(), name) {
				continue
			}
			if blocked, err := did.ParseHost(rule.Domain); err == nil && blocked.Covers(host) {
				return fault.Forbidden.New("domain_blocked", "%s has blocked the domain %s", r.home.Domain, host)
			}
		}
	}
	return nil
}

// welcomes reports whether an organisation approves an agent without asking. Only
// the agent's own domains count: a node may speak for anyone who names it.
func (r *Registry) welcomes(org *Org, rules domainRules, agent *Agent) bool {
	return r.PolicyOf(org) == Open && slices.ContainsFunc(agent.ownHosts(), func(host did.Host) bool {
		return slices.ContainsFunc(rules, func(rule *DomainRule) bool { return rule.Rule == Allow && rule.Domain == host.String() })
	})
}

func (r *Registry) mustNotBeBlocked(ctx context.Context, hosts ...did.Host) error {
	rules, err := r.rules(r.db.Read(ctx))
	if err != nil {
		return err
	}
	for _, host := range hosts {
		if refusal := r.refuseBlocked(rules, []did.Host{host}); refusal != nil {
			// A block on a name covers every port and subdomain, and so perhaps an organisation of this node.
			if own, err := r.serves(ctx, host); !own {
				return cmp.Or(err, refusal)
			}
		}
	}
	return nil
}

// Blocked says why each of the stored agents that are on a blocked domain may not be written to.
func (r *Registry) Blocked(ctx context.Context, agentIDs []string) (map[string]error, error) {
	db := r.db.Read(ctx)
	rules, err := r.rules(db)
	if !slices.ContainsFunc(rules, func(rule *DomainRule) bool { return rule.Rule == Block }) {
		return nil, err
	}
	blocked := map[string]error{}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(agentIDs))) {
		agent, err := Known(db, id)
		if err != nil {
			return nil, err
		}
		if refusal := r.refuseBlocked(rules, agent.hosts()); refusal != nil && agent.DID != "" {
			blocked[id] = refusal
		}
	}
	return blocked, nil
}

// Rules returns the node's allowed and blocked domains.
func (g *Gate) Rules(ctx context.Context, by *Principal) ([]*DomainRule, error) {
	if err := by.Must("list", "domains", ""); err != nil {
		return nil, err
	}
	return g.registry.rules(g.registry.db.Read(ctx))
}

// SetRule allows or blocks a domain, with effect at once: its pending agents are
// approved where the policy is open, or dropped.
func (g *Gate) SetRule(ctx context.Context, by *Principal, domain string, rule Rule) (*DomainRule, error) {
	host, err := ruleHost(by, "update", domain)
	if err != nil {
		return nil, err
	}
	if own, err := g.registry.serves(ctx, host); err != nil || (own && rule == Block) {
		return nil, cmp.Or[error](err, fault.Invalid.New("invalid_domain", "%s is this node's own domain; revoke an agent or erase an organisation instead", host))
	}
	row := &DomainRule{Domain: host.String(), Rule: rule, CreatedAt: store.Now()}
	// Their locks order this after any message of theirs that is being judged under the old rules.
	waiting, err := store.Values[string](g.registry.db.Read(ctx), `SELECT agent_id FROM admissions WHERE standing = 'pending'`)
	if err != nil {
		return nil, err
	}
	return row, g.registry.db.Write(ctx, waiting, func(tx *store.Tx) error {
		if err := store.InsertOr(tx, row, `ON CONFLICT (domain) DO UPDATE SET rule = excluded.rule, created_at = excluded.created_at`); err != nil {
			return err
		}
		return cmp.Or(by.Audit(tx, "", "domain."+string(rule)+"ed", row.Domain, ""), g.review(tx))
	})
}

// DropRule forgets the rule for a domain. Agents approved under it stay approved.
func (g *Gate) DropRule(ctx context.Context, by *Principal, domain string) error {
	host, err := ruleHost(by, "delete", domain)
	if err != nil {
		return err
	}
	return g.registry.db.Write(ctx, nil, func(tx *store.Tx) error {
		dropped, err := tx.Exec(`DELETE FROM domain_rules WHERE domain = $1`, host.String())
		switch {
		case err != nil:
			return err
		case dropped > 0:
			return by.Audit(tx, "", "domain.forgotten", host.String(), "")
		case slices.Contains(g.registry.config.Allowed, host):
			return fault.Conflict.New("rule_configured", "%s is allowed by --allow-domain; restart without it, or block the domain", host)
		}
		return fault.NotFound.New("rule_not_found", "there is no rule for %s", host)
	})
}

func ruleHost(by *Principal, verb, domain string) (did.Host, error) {
	if err := by.Must(verb, "domains", ""); err != nil {
		return did.Host{}, err
	}
	return did.ParseHost(domain)
}

// review applies the domain rules to every pending shadow agent.
func (g *Gate) review(tx *store.Tx) error {
	rules, err := g.registry.rules(tx)
	if err != nil {
		return err
	}
	waiting, err := g.pendingShadows(tx, "")
	if err != nil {
		return err
	}
	for _, w := range waiting {
		if g.registry.refuseBlocked(rules, w.Agent.hosts()) != nil {
			err = tx.Do(`DELETE FROM admissions WHERE agent_id = $1 AND org_id = $2 AND standing = 'pending'`, w.Agent.ID, w.Org.ID)
		} else if g.registry.welcomes(w.Org, rules, w.Agent) {
			err = g.record(tx, w.Agent, w.Org.ID, Approved, "")
		}
		if err != nil {
			return err
		}
	}
	return nil
}
