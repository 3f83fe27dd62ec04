package federation

import (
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
	rules, err := store.All[DomainRule](db, `ORDER BY domain`)
	for _, host := range r.config.Allowed {
		rules = append(rules, &DomainRule{Domain: host.String(), Rule: Allow})
	}
	return rules, err
}

func (rules domainRules) blocked(hosts []did.Host) (did.Host, bool) {
	for _, rule := range rules {
		name, _, _ := strings.Cut(rule.Domain, ":")
		for _, host := range hosts {
			if rule.Rule != Block || !strings.HasSuffix(host.Name(), name) {
				continue
			}
			if blocked, err := did.ParseHost(rule.Domain); err == nil && blocked.Covers(host) {
				return host, true
			}
		}
	}
	return did.Host{}, false
}

// allow looks at an agent's own domains only: a node may speak for anyone who names it.
func (rules domainRules) allow(agent *Agent) bool {
	_, blocked := rules.blocked(agent.hosts())
	return !blocked && slices.ContainsFunc(agent.ownHosts(), func(host did.Host) bool {
		return slices.ContainsFunc(rules, func(rule *DomainRule) bool { return rule.Rule == Allow && rule.Domain == host.String() })
	})
}

func (r *Registry) mustNotBeBlocked(ctx context.Context, hosts ...did.Host) error {
	rules, err := r.rules(r.db.Read(ctx))
	if host, blocked := rules.blocked(hosts); blocked {
		return fault.Forbidden.New("domain_blocked", "%s has blocked the domain %s", r.home.Domain, host)
	}
	return err
}

// Rules returns the node's allowed and blocked domains.
func (g *Gate) Rules(ctx context.Context, by *Principal) ([]*DomainRule, error) {
	if err := by.MustBeAdmin(); err != nil {
		return nil, err
	}
	return g.registry.rules(g.registry.db.Read(ctx))
}

// SetRule allows or blocks a domain, with effect at once: its pending agents are
// approved where the policy is open, or dropped.
func (g *Gate) SetRule(ctx context.Context, by *Principal, domain string, rule Rule) (*DomainRule, error) {
	host, err := ruleHost(by, domain)
	if err != nil {
		return nil, err
	}
	row := &DomainRule{Domain: host.String(), Rule: rule, CreatedAt: store.Now()}
	return row, g.registry.db.Write(ctx, nil, func(tx *store.Tx) error {
		if err := store.InsertOr(tx, row, `ON CONFLICT (domain) DO UPDATE SET rule = excluded.rule, created_at = excluded.created_at`); err != nil {
			return err
		}
		return g.review(tx)
	})
}

// DropRule forgets the rule for a domain. Agents approved under it stay approved.
func (g *Gate) DropRule(ctx context.Context, by *Principal, domain string) error {
	host, err := ruleHost(by, domain)
	if err != nil {
		return err
	}
	return g.registry.db.Write(ctx, nil, func(tx *store.Tx) error {
		dropped, err := tx.Exec(`DELETE FROM domain_rules WHERE domain = $1`, host.String())
		switch {
		case err != nil || dropped > 0:
			return err
		case slices.Contains(g.registry.config.Allowed, host):
			return fault.Conflict.New("rule_configured", "%s is allowed by --allow-domain; restart without it, or block the domain", host)
		}
		return fault.NotFound.New("rule_not_found", "there is no rule for %s", host)
	})
}

func ruleHost(by *Principal, domain string) (did.Host, error) {
	if err := by.MustBeAdmin(); err != nil {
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
		if _, blocked := rules.blocked(w.Agent.hosts()); blocked {
			err = tx.Do(`DELETE FROM admissions WHERE agent_id = $1 AND org_id = $2 AND standing = 'pending'`, w.Agent.ID, w.Org.ID)
		} else if rules.allow(w.Agent) && g.registry.policyOf(w.Org) == Open {
			err = g.record(tx, w.Agent, w.Org.ID, Approved, "")
		}
		if err != nil {
			return err
		}
	}
	return nil
}
