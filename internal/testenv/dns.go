package testenv

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"
)

// Zone is a DNS server on loopback that puts every name at 127.0.0.1.
type Zone struct {
	Address string
	texts   sync.Map
}

// Publish gives a name a TXT record.
func (z *Zone) Publish(name, text string) { z.texts.Store(dns.Fqdn(name), text) }

// ServeDNS answers a query.
func (z *Zone) ServeDNS(out dns.ResponseWriter, query *dns.Msg) {
	answer, q := new(dns.Msg).SetReply(query), query.Question[0]
	answer.Authoritative = true
	header := dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET}
	if text, published := z.texts.Load(strings.ToLower(q.Name)); published && q.Qtype == dns.TypeTXT {
		record := &dns.TXT{Hdr: header}
		for piece := range slices.Chunk([]byte(text.(string)), 255) {
			record.Txt = append(record.Txt, string(piece))
		}
		answer.Answer = []dns.RR{record}
	} else if q.Qtype == dns.TypeA {
		answer.Answer = []dns.RR{&dns.A{Hdr: header, A: net.IPv4(127, 0, 0, 1)}}
	}
	_ = out.WriteMsg(answer)
}

// DNS serves a zone until the test ends.
func DNS(t testing.TB) *Zone {
	t.Helper()
	z := &Zone{Address: fmt.Sprint("127.0.0.1:", FreePort(t))}
	for _, network := range []string{"udp", "tcp"} {
		started := make(chan error, 2)
		server := &dns.Server{Addr: z.Address, Net: network, NotifyStartedFunc: func() { started <- nil }, Handler: z}
		go func() { started <- server.ListenAndServe() }()
		if err := <-started; err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	return z
}
