package node_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"math/big"
	"strconv"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"waypost/cmd/waypost/internal/node"
	"waypost/internal/store"
)

func publicSignup(s *node.Settings) { s.PublicSignup, s.SignupDifficulty = true, 50 }

func (s *site) solve(slug string) object {
	s.w.Helper()
	c := s.nobody().do("POST /auth/register", object{"email": "owner@" + slug + ".test", "org_slug": slug}).want(201, "algorithm", "rsa-timelock-v1")
	x, _ := new(big.Int).SetString(c.at("prefix"), 16)
	n, _ := new(big.Int).SetString(c.at("modulus"), 16)
	for times, _ := strconv.Atoi(c.at("difficulty")); times > 0; times-- {
		x.Mul(x, x).Mod(x, n)
	}
	return object{"challenge_id": c.at("challenge_id"), "nonce": x.Text(16), "org_name": "The " + slug, "org_slug": slug, "consent": true}
}

func (s *site) signUp(slug string) *actor {
	s.w.Helper()
	r := s.nobody().do("POST /auth/register/solve", s.solve(slug)).want(201)
	return &actor{site: s, id: r.at("org_id"), apiKey: r.at("access_token")}
}

// create makes an agent with keys, which acts with its organisation's credential only through the header.
func (a *actor) create(name string) *reply {
	a.site.w.Helper()
	body := jwks(newKey())
	body["name"] = name
	return a.do("POST /agents", body)
}

func TestSigningUpCostsWork(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha", publicSignup)
		nobody, solution := alpha.nobody(), alpha.solve("acme")
		with := func(field string, value any) *reply {
			changed := object{field: value}
			for k, v := range solution {
				if k != field {
					changed[k] = v
				}
			}
			return nobody.do("POST /auth/register/solve", changed)
		}
		terms, _ := base64.RawURLEncoding.DecodeString(solution["challenge_id"].(string))
		edited := func(old, replacement string) string {
			return base64.RawURLEncoding.EncodeToString([]byte(strings.Replace(string(terms), old, replacement, 1)))
		}
		with("nonce", "abc").want(400, "code", "invalid_solution")
		with("nonce", "-"+solution["nonce"].(string)).want(400)
		with("consent", false).want(422)
		with("org_slug", "other").want(400)
		with("challenge_id", "x").want(404)
		with("challenge_id", edited("owner", "thief")).want(400)
		with("challenge_id", edited(`"ExpiresAt":`, `"ExpiresAt":1,"x":`)).want(410)
		alpha.offline(func(*store.Tx) error { return nil })
		made := with("nonce", "00"+strings.ToUpper(solution["nonce"].(string))).want(201)
		with("consent", true).want(409)

		acme := &actor{site: alpha, apiKey: made.at("access_token")}
		acme.do("GET /org", nil).want(200, "slug", "acme", "name", "The acme", "trust_tier", "1", "contact_email", "owner@acme.test", "agent_count", "0")
		acme.create("ceo").want(201, "handle", "ceo@acme."+alpha.Domain.String())
		for slug, status := range map[string]int{"acme": 409, "www": 409, "default": 409, "a": 422, "a.b": 422, strings.Repeat("a", 33): 422} {
			nobody.do("POST /auth/register", object{"email": "a@b.test", "org_slug": slug}).want(status)
		}
		nobody.do("POST /auth/register", object{"email": "A <a@b.test>", "org_slug": "fine"}).want(422, "detail.0.loc.1", "email")

		acme.do("PATCH /org", object{"slug": "other"}).want(409)
		acme.do("PATCH /org", object{"country_code": "Germany"}).want(422)
		acme.do("PATCH /org", object{"name": "Acme", "country_code": "de"}).want(200, "name", "Acme", "country_code", "DE", "contact_email", "owner@acme.test")

		alpha.offline(func(tx *store.Tx) (err error) {
			for i := range 9 {
				err = tx.Do(`INSERT INTO signups VALUES ($1, '', 0, $2)`, strconv.Itoa(i), store.Now())
			}
			return err
		})
		nobody.do("POST /auth/register", object{"email": "a@b.test", "org_slug": "rush"}).want(201, "difficulty", "100")
	})
}

func TestClientCredentialsGiveATokenThatTheKeySetVerifies(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		made := alpha.admin().do("POST /admin/orgs", object{"slug": "acme"}).want(201)
		id, secret, nobody := made.at("id"), made.at("api_key"), alpha.nobody()
		const grant = "grant_type=client_credentials"
		basic := "Basic " + b64([]byte(id+":"+secret))
		nobody.do("POST /oauth/token", grant+"&client_id="+id+"&client_secret="+secret).want(200, "expires_in", "900")
		nobody.do("POST /oauth/token", grant+"&client_id=other&client_secret="+secret).want(401, "error", "AuthenticationError")
		nobody.do("POST /oauth/token", "grant_type=password", "Authorization", basic).want(400)
		token := nobody.do("POST /oauth/token", grant, "Authorization", basic).want(200).at("access_token")

		var keys jose.JSONWebKeySet
		var claims struct{ Exp, Iat int }
		_ = json.Unmarshal(nobody.do("GET /.well-known/jwks.json", nil).raw, &keys)
		signed, _ := jose.ParseSignedCompact(token, []jose.SignatureAlgorithm{jose.EdDSA})
		if payload, err := signed.Verify(keys); err != nil || json.Unmarshal(payload, &claims) != nil || claims.Exp-claims.Iat != 900 {
			w.Fatalf("%s: %v", payload, err)
		}
		as := func(token string) *reply { return (&actor{site: alpha, apiKey: token}).do("GET /org", nil) }
		as(token).want(200, "slug", "acme")
		parts := strings.Split(token, ".")
		as(parts[0]+".e30."+parts[2]).want(401, "error", "InvalidTokenError")
		as(base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`))+"."+parts[1]+".").want(401, "error", "InvalidTokenError")

		var seed []byte
		alpha.offline(func(tx *store.Tx) (err error) {
			seed, err = store.Value[[]byte](tx, `SELECT seed FROM node_keys`)
			return err
		})
		payload, _ := base64.RawURLEncoding.DecodeString(parts[1])
		resigned := func(typ, payload string) string { return jws(seed, signed.Signatures[0].Protected.KeyID, typ, payload) }
		as(resigned("at+jwt", string(payload))).want(200)
		as(resigned("JOSE", string(payload))).want(401) // as the node signs cards, whose text anyone may choose
		as(resigned("at+jwt", strings.Replace(string(payload), `"exp":`, `"exp":1,"x":`, 1))).want(401, "code", "token_expired")

		alpha.admin().do("POST /admin/orgs/acme/keys", object{"revoke": true}).want(201)
		as(token).want(401)
		bob := alpha.agent("bob")
		own := nobody.do("POST /oauth/token", object{"grant_type": "client_credentials", "client_id": bob.id, "client_secret": bob.apiKey}).want(200)
		(&actor{site: alpha, apiKey: own.at("access_token")}).do("GET /agents", nil).want(200, "items.0.id", bob.id)
		alpha.admin().do("POST /admin/node-key", object{"revoke": true}).want(201)
		as(own.at("access_token")).want(401)
	})
}

func jws(seed []byte, kid, typ, payload string) string {
	signer, _ := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: ed25519.NewKeyFromSeed(seed)}, new(jose.SignerOptions).WithType(jose.ContentType(typ)).WithHeader("kid", kid))
	signed, _ := signer.Sign([]byte(payload))
	compact, _ := signed.CompactSerialize()
	return compact
}

func TestQuotasFollowTheTierUnlessTheAdministratorSaysOtherwise(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha", publicSignup)
		acme, admin := alpha.signUp("acme"), alpha.admin()
		a, b := acme.add("a"), acme.add("b")
		acme.create("c").want(201)
		acme.create("d").want(403, "code", "quota_exceeded", "detail", "~max_agents is 3")
		acme.do("DELETE /agents/c", nil).want(200)
		acme.create("d").want(201)
		acme.do("PATCH /admin/orgs/acme", object{"trust_tier": 3}).want(403)
		admin.do("PATCH /admin/orgs/acme", object{"quotas": object{"max_hats": 1}}).want(400)
		admin.do("PATCH /admin/orgs/acme", object{"trust_tier": 2, "quotas": object{"max_messages_per_day": 3, "max_groups": 1, "max_webhooks_per_agent": 1}}).want(200)
		acme.create("e").want(201)

		g := a.found("team", "open")
		a.do("POST /groups", object{"name": "more"}).want(403)
		hook := func(agent *actor) *reply {
			return acme.do("POST /webhooks", object{"agent_id": agent.id, "url": "http://localhost:1"})
		}
		hook(a).want(201)
		hook(a).want(403)
		hook(b).want(201)
		b.join(g).want(200)
		acme.do("POST "+g.path+"/join", nil, "X-Rine-Agent", "d").want(200)
		a.say(g, "one slot for all").want(201)
		for range 2 {
			a.say(g, "repeated", "Idempotency-Key", "k")
		}
		task := a.begin(b, "x")
		if r := a.say(g, 4).want(429, "detail", "~max_messages_per_day is 3"); r.header.Get("Retry-After") == "" {
			w.Error("no Retry-After")
		}
		a.do("POST /messages", object{"to_handle": "b", "type": "a.b.c", "payload": 4}).want(429, "error", "RateLimitError")
		a.do("PATCH /conversations/"+task+"/status", object{"status": "canceled"}).want(200)
		a.do("GET /org/quotas", nil).want(200, "tier", "2", "quotas.max_messages_per_day", `{"limit":3,"used":3}`, "quotas.max_agents", `{"limit":10,"used":4}`)
		alpha.offline(func(tx *store.Tx) error { return tx.Do(`UPDATE daily_use SET day = day - 86400000`) })
		a.send(b, "a new day")

		admin.do("PATCH /admin/orgs/acme", object{"trust_tier": 0, "quotas": object{"max_messages_per_day": nil}}).want(200)
		a.say(g, 5).want(403)
		admin.do("GET /org/quotas", nil).want(200, "quotas.max_agents.limit", "null")
		admin.do("GET /admin/orgs", nil).want(200, "items.1.slug", "acme", "items.1.quotas.max_groups.limit", "1")
	})
}
