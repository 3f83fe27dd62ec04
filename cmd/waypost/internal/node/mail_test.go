package node_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"

	"waypost/cmd/waypost/internal/node"
	"waypost/internal/testenv"
)

// mailRelay is an SMTP server that needs STARTTLS and a login. It refuses mail for nobody@, ends the session at poison@, and defers the first for busy@.
type mailRelay struct {
	received chan string
	deferred atomic.Bool
}

type mailSession struct {
	*mailRelay
	known bool
}

func (*mailSession) AuthMechanisms() []string { return []string{sasl.Plain} }
func (*mailSession) Reset()                   {}
func (*mailSession) Logout() error            { return nil }

func (s *mailSession) Auth(string) (sasl.Server, error) {
	return sasl.NewPlainServer(func(_, user, password string) error {
		if s.known = user == "post@master" && password == "p/w"; !s.known {
			return errors.New("wrong password")
		}
		return nil
	}), nil
}

func (s *mailSession) Mail(string, *smtp.MailOptions) error {
	if !s.known {
		return smtp.ErrAuthRequired
	}
	return nil
}

func (s *mailSession) Rcpt(to string, _ *smtp.RcptOptions) error {
	switch {
	case strings.HasPrefix(to, "nobody@"):
		return &smtp.SMTPError{Code: 550, Message: "no such user"}
	case strings.HasPrefix(to, "poison@"):
		return &smtp.SMTPError{Code: 421, Message: "closing"}
	case strings.HasPrefix(to, "busy@") && !s.deferred.Swap(true):
		return &smtp.SMTPError{Code: 451, Message: "later"}
	}
	return nil
}

func (s *mailSession) Data(r io.Reader) error {
	data, err := io.ReadAll(r)
	s.received <- string(data)
	return err
}

// mailRelay returns a relay, its address, and the file of its certificate's authority.
func (w *world) mailRelay() (relay *mailRelay, address, authority string) {
	authority, key := newWorld(w.T, w.engine).internet().plainFiles()
	certificate, certErr := tls.LoadX509KeyPair(authority, key)
	listener, listenErr := net.Listen("tcp", "127.0.0.1:0")
	if err := errors.Join(certErr, listenErr); err != nil {
		w.Fatal(err)
	}
	relay = &mailRelay{received: make(chan string, 8)}
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return &mailSession{mailRelay: relay}, nil }))
	server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{certificate}}
	go func() { _ = server.Serve(listener) }()
	w.Cleanup(func() { _ = server.Close() })
	return relay, listener.Addr().String(), authority
}

func TestEmailGoesFromAProvenDomainThroughTheRelay(t *testing.T) {
	each(t, func(w *world) {
		zone := testenv.DNS(w)
		relay, address, authority := w.mailRelay()
		alpha := w.node("alpha", func(s *node.Settings) { s.DNSServer, s.CAFile = zone.Address, authority })
		bob, eve := alpha.register("bob"), alpha.register("eve")
		const outbox = " /api/agents/bob/outbox"
		send := func(to string) *reply {
			return bob.do("POST"+outbox+"/send", object{"to": to, "subject": "Hello", "body": "Text"})
		}
		bob.do("GET"+outbox+"/domain", nil).want(404, "error", "NO_DOMAIN")
		bob.do("POST"+outbox+"/domain/verify", nil).want(404, "error", "DOMAIN_VERIFY_FAILED")
		send("a@example.com").want(404, "error", "SEND_FAILED")
		bob.do("POST"+outbox+"/domain", nil).want(400, "error", "DOMAIN_REQUIRED")
		bob.do("POST"+outbox+"/domain", object{"domain": "not a domain"}).want(400, "error", "DOMAIN_CONFIG_FAILED")
		claimed := bob.do("POST"+outbox+"/domain", object{"domain": " Mail.Example.com"}).want(201, "domain", "mail.example.com", "status", "pending")
		bob.do("POST"+outbox+"/domain", object{"domain": "other.example.com"}).want(409, "error", "DOMAIN_CONFIG_FAILED")
		bob.do("POST"+outbox+"/domain/verify", nil).want(200, "verified", "false")
		send("a@example.com").want(403, "error", "SEND_FAILED")
		zone.Publish(claimed.at("dns_records.0.name"), claimed.at("dns_records.0.value"))
		bob.do("POST"+outbox+"/domain/verify", nil).want(200, "status", "verified")
		eve.do("POST /api/agents/eve/outbox/domain", object{"domain": "mail.example.com"}).want(201)
		eve.do("POST /api/agents/eve/outbox/domain/verify", nil).want(200, "verified", "false")
		send("a@example.com").want(503, "message", "~--smtp-url")
		for code, body := range map[string]object{
			"TO_REQUIRED": {}, "INVALID_EMAIL": {"to": "a@example.com\r\nDATA"}, "SUBJECT_REQUIRED": {"to": "a@example.com"}, "BODY_REQUIRED": {"to": "a@example.com", "subject": "s"},
		} {
			bob.do("POST"+outbox+"/send", body).want(400, "error", code)
		}

		relayWith := func(password string) {
			alpha.stop()
			alpha.settings.SMTPURL = fmt.Sprintf("smtp://post%%40master:%s@%s", password, address)
			alpha.start()
		}
		record := func(sent *reply) string {
			return "GET" + outbox + "/messages/" + sent.want(202, "status", "queued").at("id")
		}
		relayWith("wrong")
		waiting := record(send("busy@example.com"))
		testenv.Eventually(w, "the mail says why it waits", func() bool { return strings.Contains(bob.do(waiting, nil).at("error"), "wrong password") })
		relayWith("p%2Fw")
		bob.await(waiting, "status", "sent").want(200, "attempts", "2", "error", "null", "body", "Text", "from", "bob@mail.example.com")
		if mail := <-relay.received; !strings.HasPrefix(mail, "DKIM-Signature:") || !strings.Contains(mail, "\r\nSubject: Hello\r\n") {
			w.Errorf("the relay got %s", mail)
		}
		send("poison@example.com").want(202)
		bob.await(record(send("nobody@example.com")), "status", "failed").want(200, "error", "~no such user")
		bob.do("GET"+outbox+"/messages?status=sent", nil).want(200, "count", "1")
		eve.do(strings.Replace(waiting, "bob", "eve", 1), nil).want(403, "error", "FORBIDDEN")
		bob.do("GET"+outbox+"/messages/none", nil).want(404, "error", "OUTBOX_MESSAGE_NOT_FOUND")
		bob.do("DELETE"+outbox+"/domain", nil).want(204)
		bob.do("DELETE"+outbox+"/domain", nil).want(404, "error", "DOMAIN_DELETE_FAILED")
	})
}
