package federation

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"waypost/did"
	"waypost/federation/internal/timelock"
	"waypost/federation/internal/verifier"
	"waypost/internal/egress"
	"waypost/internal/holdings"
	"waypost/internal/memo"
	"waypost/internal/store"
)

// Config is what an operator decides about a node's identity and admission.
type Config struct {
	Domain           did.Host
	Handles          did.Host   // the domain in the home organisation's handles; by default Domain
	Policy           Policy     // for organisations that have none of their own
	Allowed          []did.Host // besides those allowed while running
	PublicSignup     bool       // strangers may sign up organisations
	SignupDifficulty int        // the squarings that a sign-up costs when there are few; zero for the default
	RequireDigest    bool       // a signed request must cover its body
	GitHub           string     // where accounts' keys are published; by default https://github.com
	Shelf            memo.Shelf // where replicas share their lookups, if anywhere
}

// Registry knows the node's organisations and agents, and finds those of other nodes.
type Registry struct {
	config Config
	db     *store.DB
	client *egress.Client
	log    *slog.Logger
	home   *Org
	root   []byte // for Derive

	// What other capabilities have added.
	onEnrol  []func(*store.Tx, *Agent) error
	onRevoke []func(*store.Tx, *Agent) error
	onErase  []func(*store.Tx, *Org, []*Agent, map[string]int) error
	onTrust  []func(*store.Tx, string) error
	recall   func(store.Reader, string) (string, error)
	meters   map[Quota]Meter
	holdings *holdings.Set

	timelock struct {
		sync.Mutex
		setter *timelock.Setter
	}
	active *lru.Cache[string, store.Time] // when agents' activity was last noted

	lastSigner atomic.Pointer[ed25519.PrivateKey]

	verifier  *verifier.Verifier
	documents *did.Resolver
	fingers   *memo.Cache[Address, did.Web]
	nodes     *memo.Cache[did.Host, did.Web]
	sightings *lru.Cache[string, did.Web]
	// strangers limits the lookups that callers unknown to this node can cause.
	strangers *rate.Limiter
	reloads   *rate.Limiter // of documents, for their keys
}

// NewRegistry opens the node's identity, making its key and home organisation on first use.
func NewRegistry(ctx context.Context, config Config, db *store.DB, client *egress.Client, log *slog.Logger) (*Registry, error) {
	config.Handles = cmp.Or(config.Handles, config.Domain)
	r := &Registry{
		config: config, db: db, client: client, log: log, verifier: verifier.New(),
		documents: did.NewResolver(client, config.Shelf),
		fingers:   memo.New(cachedHandles, fingerThrough(client)).Share(config.Shelf, "handle", decodeDID[Address]),
		nodes:     memo.New(cachedHandles, nodeThrough(client)).Share(config.Shelf, "node", decodeDID[did.Host]),
		meters:    map[Quota]Meter{MaxAgents: countAgents, MaxDailyMessages: countMessages}, holdings: new(holdings.Set),
		strangers: rate.NewLimiter(strangerLookupRate, strangerLookupBurst),
		reloads:   rate.NewLimiter(keyReloadRate, keyReloadBurst),
	}
	// These fail only for a size below 1.
	r.active, _ = lru.New[string, store.Time](activeAgents)
	r.sightings, _ = lru.New[string, did.Web](rememberedSightings)
	r.holdings.Add(tables()...)
	if config.Domain.Local() {
		r.strangers.SetLimit(rate.Inf)
	}
	err := db.Write(ctx, store.Locks{"node"}, func(tx *store.Tx) (err error) {
		if r.home, err = store.Maybe[Org](tx, `WHERE home`); err != nil {
			return err
		}
		if r.home == nil {
			if err := r.found(tx); err != nil {
				return err
			}
		}
		if r.home.Domain != config.Domain.String() {
			return fmt.Errorf("this data belongs to the node %s, not %s, and its agents' identities depend on that; "+
				"start it with --domain %[1]s, or use other --data", r.home.Domain, config.Domain)
		}
		return cmp.Or(r.checkHandles(tx), r.ensureGuest(tx), r.loadRoot(tx))
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Registry) found(tx *store.Tx) error {
	r.home = newOrg(homeSlug, r.config.Domain)
	r.home.Home, r.home.Name = true, r.home.Domain
	if err := store.Insert(tx, r.home); err != nil {
		return err
	}
	_, err := addNodeKey(tx, 1)
	return err
}

// checkHandles keeps a forgotten or mistyped flag from changing everyone's address.
func (r *Registry) checkHandles(tx *store.Tx) error {
	agent, err := store.Maybe[Agent](tx, `WHERE org_id = $1 LIMIT 1`, r.home.ID)
	if agent == nil || agent.Handle == r.handle(agent.Name, r.home) {
		return err
	}
	_, domain, _ := strings.Cut(agent.Handle, "@")
	return fmt.Errorf("this node's handles end in @%s, and others know its agents by them; start it with --handle-domain %[1]s", domain)
}

func (r *Registry) handle(name string, org *Org) string {
	if org.Home {
		return name + "@" + r.config.Handles.String()
	}
	return name + "@" + org.Domain
}

// HandleIn returns the handle that a name has in an organisation.
func (r *Registry) HandleIn(ctx context.Context, orgID, name string) (string, error) {
	org, err := r.Org(ctx, orgID)
	if err != nil {
		return "", err
	}
	return r.handle(name, org), nil
}

// OrgOfHandles returns the organisation whose handles end in a domain, or nil.
func (r *Registry) OrgOfHandles(ctx context.Context, domain did.Host) (*Org, error) {
	if domain == r.config.Handles {
		return r.home, nil
	}
	org, err := r.OrgAt(ctx, domain)
	if org != nil && org.Home {
		return nil, err
	}
	return org, err
}

// Domain returns the node's domain.
func (r *Registry) Domain() did.Host { return r.config.Domain }

// NodeDID returns the identifier that the node signs with.
func (r *Registry) NodeDID() did.Web { return did.Root(r.config.Domain) }
