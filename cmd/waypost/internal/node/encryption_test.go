package node_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"waypost/httpapi/client"
	"waypost/httpapi/connector"
	"waypost/internal/store"
)

// user is an agent that works through the Go client, with a keyring of its own.
type user struct {
	*actor
	*client.Client
	folder  string
	notices []string
}

func (a *actor) user() *user {
	u := &user{actor: a, Client: client.New(a.site.URL, a.apiKey), folder: a.site.w.TempDir()}
	u.HTTP, u.Keys, u.Notify = a.site.w.http, client.NewKeyring(u.folder), func(n client.Notice) { u.notices = append(u.notices, n.Kind) }
	return u
}

func (u *user) keyed() *user {
	u.site.w.Helper()
	if _, err := u.NewKeys(u.site.w.Context()); err != nil {
		u.site.w.Fatal(err)
	}
	return u
}

func (u *user) writes(to, text, format string, notices ...string) *client.Message {
	w := u.site.w
	w.Helper()
	u.notices = nil
	sent, err := u.Send(w.Context(), to, client.Draft{Payload: text})
	if err != nil || sent.Encryption != format || !slices.Equal(u.notices, notices) {
		w.Fatalf("got %+v, %v, with the notices %v", sent, err, u.notices)
	}
	return sent
}

func (u *user) reads(text string) *client.Message {
	w := u.site.w
	w.Helper()
	for {
		leases, err := u.Pull(w.Context(), client.PullOptions{Wait: 50e9})
		if len(leases) == 0 {
			w.Fatalf("nothing came: %v", err)
		}
		m := leases[0].Message
		if err := u.Ack(w.Context(), m.ID); err != nil || (!m.IsKey() && (string(m.Payload) != `"`+text+`"` || !m.Verified)) {
			w.Fatalf("got %s in %+v, %v; want %q", m.Payload, m, err, text)
		} else if !m.IsKey() {
			return m
		}
	}
}

func TestNodesRelayOnlyCiphertext(t *testing.T) {
	each(t, func(w *world) {
		a, b := w.pair()
		alice, bob := a.user(), b.user().keyed()
		sent := alice.writes(bob.handle, "telltale question", "hpke-hybrid-v1", client.NoticeKeysMade)
		if _, err := bob.Reply(w.Context(), bob.reads("telltale question").ID, client.Draft{Payload: "telltale answer"}); err != nil {
			w.Fatal(err)
		}
		alice.reads("telltale answer")
		if thread, err := alice.Transcript(w.Context(), sent.ConversationID, 0); err != nil || string(thread[0].Payload) != `"telltale question"` {
			w.Errorf("her own copy: %+v, %v", thread, err)
		}

		keys, _ := bob.PublicKeys(w.Context(), "me")
		b.do("POST /agents/me/keys", object{"signing_public_key": keys.Signing, "encryption_public_key": keys.Encryption}).want(200)
		alice.writes(bob.handle, "telltale classic", "hpke-v1", client.NoticeKeyChanged)
		alice.writes(bob.handle, "telltale again", "hpke-v1")
		bob.reads("telltale classic")
		for _, s := range []*site{a.site, b.site} {
			if found := s.scan("telltale", "dGVsbHRhbG", "RlbGx0YWxl", "0ZWxsdGFsZ"); len(found) > 0 || strings.Contains(s.logged(), "telltale") {
				w.Errorf("plaintext in %v or the log", found)
			}
		}
	})
}

func TestTheClientSaysWhatItCannotDo(t *testing.T) {
	each(t, func(w *world) {
		a, b := w.neighbours()
		alice, bob := a.user().keyed(), b.user().keyed()
		alice.writes("bob", "hello", "hpke-hybrid-v1")
		if _, err := alice.Send(w.Context(), "bob", client.Draft{Payload: strings.Repeat("x", 100<<10)}); err == nil || client.Temporary(err) || !strings.Contains(err.Error(), "128 KiB") {
			w.Errorf("too large: %v", err)
		}
		if _, err := a.user().Send(w.Context(), "bob", client.Draft{Payload: 1}); !errors.Is(err, client.ErrKeysElsewhere) || client.Temporary(err) {
			w.Errorf("from another machine: %v", err)
		}
		if page, err := b.user().Inbox(w.Context(), client.InboxQuery{}); err != nil || page.Items[0].Unreadable == "" || page.Items[0].Payload != nil {
			w.Errorf("on another machine: %+v, %v", page.Items[0], err)
		}

		// Another agent passes alice's ciphertext off as its own.
		stolen := b.take().at("encrypted_payload")
		a.site.agent("mallory").do("POST /messages", object{"to_handle": "bob", "type": "a.b.c", "encrypted_payload": stolen}).want(201)
		if page, _ := bob.Inbox(w.Context(), client.InboxQuery{Unread: true}); !strings.Contains(page.Items[0].Unreadable, "another agent") {
			w.Errorf("got %+v", page.Items[0])
		}

		a.site.offline(func(tx *store.Tx) error { return tx.Do(`DELETE FROM public_keys WHERE owner = $1`, b.did) })
		if _, err := alice.Send(w.Context(), "bob", client.Draft{Payload: 1}); err == nil || !strings.Contains(err.Error(), "had keys") {
			w.Errorf("after a downgrade: %v", err)
		}
		if info, err := os.Stat(filepath.Join(alice.folder, a.id, "identity.json")); err != nil || info.Mode().Perm()&0o077 != 0 {
			w.Errorf("the private keys: %v, %v", info, err)
		}
	})
}

func TestAnEncryptedGroupAcrossThreeNodes(t *testing.T) {
	each(t, func(w *world) {
		g, a, b, c := w.spanning("closed")
		alice, bob, carol := a.user().keyed(), b.user().keyed(), c.user().keyed()
		b.do("GET /agents/keys?ids="+c.id, nil).want(200, "keys."+c.id+".encryption_public_key.crv", "X25519")
		c.site.stop()
		bob.writes(g.handle, "telltale one", "sender-key-v1")
		alice.reads("telltale one")
		c.site.start()
		carol.reads("telltale one")
		carol.writes(g.handle, "telltale two", "sender-key-v1")
		alice.reads("telltale two")
		bob.reads("telltale two")

		a.do("DELETE "+g.path+"/members/"+c.id, nil).want(204)
		b.sees(g, 2)
		later := bob.writes(g.handle, "telltale three", "sender-key-v1")
		alice.reads("telltale three")
		c.await("GET /groups", "total", "0")
		c.do("GET /agents/me/messages?type=rine.v1.dm", nil).want(200, "total", "1")
		// Even if a node slips her the later message, her keys do not open it.
		leaked := b.do("GET /messages/"+later.ID, nil).at("encrypted_payload")
		c.site.offline(func(tx *store.Tx) error {
			return tx.Do(`UPDATE messages SET created_at = 1, content = CASE WHEN state = 'posted' THEN $2 ELSE content END WHERE from_id = $1`,
				b.id, []byte(`{"encrypted_payload":"`+leaked+`","encryption_version":"sender-key-v1"}`))
		})
		if page, _ := carol.Inbox(w.Context(), client.InboxQuery{Type: "rine.v1.dm"}); page.Items[0].Payload != nil || !strings.Contains(page.Items[0].Unreadable, "key") {
			w.Errorf("a removed member read %+v", page.Items[0])
		}
		for _, s := range []*site{a.site, b.site, c.site} {
			if found := s.scan("telltale"); len(found) > 0 {
				w.Errorf("plaintext in %v", found)
			}
		}
	})
}

func TestAMemberIsOwedTheKeyUntilItHasKeysOfItsOwn(t *testing.T) {
	each(t, func(w *world) {
		all := w.node("alpha").agents("alice", "bob", "carol")
		alice, bob, carol := all[0].user(), all[1].user(), all[2].user()
		g := alice.found("team", "open")
		bob.join(g).want(200)
		alice.writes(g.handle, "clear", "none", client.NoticeCleartext)
		bob.take()
		carol.keyed().join(g).want(200)
		alice.writes("#team", "first", "sender-key-v1", client.NoticeKeysMade, client.NoticeUnreadable)
		bob.keyed()
		for i := range 100 {
			alice.writes(g.handle, fmt.Sprint(i), "sender-key-v1")
		}
		bob.reads("first")
		if history, _ := carol.GroupHistory(w.Context(), g.id, 1); string(history[0].Payload) != `"99"` {
			w.Errorf("got %+v", history[0])
		}
		carol.do("GET /agents/me/messages?type=rine.v1.sender_key_distribution", nil).want(200, "total", "2")
	})
}

func TestAConnectorAnswersInKind(t *testing.T) {
	each(t, func(w *world) {
		a, b := w.pair()
		alice, bob := a.user().keyed(), b.user().keyed()
		done := make(chan error)
		ctx, stop := context.WithCancel(w.Context())
		go func() { done <- connector.Run(ctx, bob.Client, connector.Echo{}, connector.Options{}) }()
		alice.writes(bob.handle, "secret", "hpke-hybrid-v1")
		alice.reads("secret")
		a.ask(b, "a task", nil).want(200, "result.task.artifacts.0.parts.0.text", "a task")
		stop()
		if err := <-done; err != nil {
			w.Error(err)
		}
	})
}
