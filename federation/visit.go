package federation

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/uptrace/bun"

	"waypost/internal/fault"
	"waypost/internal/secret"
	"waypost/internal/store"
)

const (
	linkLifetime = time.Hour
	visitHeader  = "X-Csrf-Token"
)

// A visit is a browser's login, or a link that gives one.
type visit struct {
	bun.BaseModel `bun:"table:visits"`

	Hash      string
	Link      bool
	AccountID string // empty for the node's administrator
	Epoch     int64
	ExpiresAt store.Time
}

// Pass is what a browser is given when it logs in. Its secret is in two halves, and neither counts alone.
// No script can read the cookie, and no other site can make a browser send the token.
type Pass struct {
	Cookie *http.Cookie
	Token  string
}

// visitHash depends on the admin key, so that replacing that key ends every visit.
func (a *Authenticator) visitHash(secrets ...string) string {
	return secret.Hash(strings.Join(secrets, "\n") + "\n" + string(a.adminHash))
}

// cookie has the port in its name, because a browser shares one host's cookies among its ports.
func (s Site) cookie(value string) *http.Cookie {
	c := &http.Cookie{
		Name: "waypost" + (&url.URL{Host: s.Host}).Port(), Value: value, Path: "/", MaxAge: int(loginLifetime.Seconds()),
		HttpOnly: true, SameSite: http.SameSiteStrictMode, Secure: s.Scheme == "https",
	}
	if c.Secure {
		c.Name = "__Host-" + c.Name // which an organisation on a subdomain cannot overwrite
	}
	if value == "" {
		c.MaxAge = -1
	}
	return c
}

func (v *visit) save(tx *store.Tx) error {
	return cmp.Or(tx.Do(`DELETE FROM visits WHERE expires_at < $1`, store.Now()), store.Insert(tx, v))
}

// Link returns a secret with which one browser can log in as the node's administrator, who must be the caller.
func (a *Authenticator) Link(ctx context.Context, by *Principal) (code string, expires store.Time, err error) {
	if !by.admin {
		return "", 0, cmp.Or[error](by.MustBeKnown(), fault.Forbidden.New("admin_required", "this needs the node's admin key"))
	}
	code = secret.New("")
	v := &visit{Hash: a.visitHash(code), Link: true, ExpiresAt: store.Now().Add(linkLifetime)}
	return code, v.ExpiresAt, a.registry.db.Write(ctx, nil, func(tx *store.Tx) error {
		return cmp.Or(v.save(tx), by.Audit(tx, "", "link.issued", "console", ""))
	})
}

// FollowLink spends a link's secret on a visit.
func (a *Authenticator) FollowLink(ctx context.Context, site Site, code string) (*Pass, error) {
	return a.beginVisit(ctx, site, new(Account), func(tx *store.Tx) error {
		if spent, err := tx.Exec(`DELETE FROM visits WHERE hash = $1 AND link AND expires_at > $2`, a.visitHash(strings.TrimSpace(code)), store.Now()); spent == 0 {
			return cmp.Or[error](err, fault.Unauthenticated.New("credential_invalid", "the link has been used, or is over an hour old; get another with: waypost console"))
		}
		return nil
	})
}

// Visit gives a pass to the browser of an account that has just logged in.
func (a *Authenticator) Visit(ctx context.Context, site Site, login *Login) (*Pass, error) {
	return a.beginVisit(ctx, site, login.Account, func(*store.Tx) error { return nil })
}

func (a *Authenticator) beginVisit(ctx context.Context, site Site, account *Account, allow func(*store.Tx) error) (*Pass, error) {
	pass := &Pass{Cookie: site.cookie(secret.New("")), Token: secret.New("")}
	v := &visit{Hash: a.visitHash(pass.Cookie.Value, pass.Token), AccountID: account.ID, Epoch: account.Epoch, ExpiresAt: store.Now().Add(loginLifetime)}
	return pass, a.registry.db.Write(ctx, nil, func(tx *store.Tx) error {
		if err := allow(tx); err != nil {
			return err
		}
		return v.save(tx)
	})
}

// EndVisit logs the caller out, and returns the cookie that has its browser forget its pass.
func (a *Authenticator) EndVisit(ctx context.Context, site Site, by *Principal) (*http.Cookie, error) {
	if by.visit == "" {
		return nil, fault.Forbidden.New("not_a_visit", "only a browser that has logged in can log out")
	}
	return site.cookie(""), a.registry.db.Write(ctx, nil, func(tx *store.Tx) error { return tx.Do(`DELETE FROM visits WHERE hash = $1`, by.visit) })
}

func (a *Authenticator) byPass(r *http.Request, site Site, p *Principal) error {
	var half string
	if cookie, err := r.Cookie(site.cookie("").Name); err == nil {
		half = cookie.Value
	}
	p.visit = a.visitHash(half, r.Header.Get(visitHeader))
	v, err := a.standingVisit(r.Context(), p.visit)
	switch {
	case err != nil:
		return err
	case v.AccountID != "":
		return a.byAccount(r.Context(), &claims{Account: v.AccountID, Epoch: v.Epoch}, p)
	}
	p.administer()
	return nil
}

func (a *Authenticator) standingVisit(ctx context.Context, hash string) (*visit, error) {
	v, err := store.Maybe[visit](a.registry.db.Read(ctx), `WHERE hash = $1 AND NOT link AND expires_at > $2`, hash, store.Now())
	if v == nil && err == nil {
		err = fault.Unauthenticated.New("credential_invalid", "this browser's login has ended; log in again")
	}
	return v, err
}
