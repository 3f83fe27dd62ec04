package rest

import (
	"net/http"
	"net/netip"
	"slices"

	"waypost/internal/codec"
)

// unproxy returns the address of a request's client, and restores the Host that it
// asked for. Anyone can write forwarding headers, so they are read from the right,
// and only as far as trusted proxies wrote them.
func (core *Core) unproxy(r *http.Request) netip.Addr {
	client, _ := parseAddress(r.RemoteAddr)
	if !core.trusts(client) {
		return client
	}
	if hosts := codec.List(r.Header.Values("X-Forwarded-Host")); len(hosts) > 0 {
		r.Host = hosts[len(hosts)-1]
	}
	for _, hop := range slices.Backward(codec.List(r.Header.Values("X-Forwarded-For"))) {
		earlier, err := parseAddress(hop)
		if err != nil {
			break
		}
		if client = earlier; !core.trusts(client) {
			break
		}
	}
	return client
}

func (core *Core) trusts(addr netip.Addr) bool {
	return slices.ContainsFunc(core.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// parseAddress takes an address with or without a port.
func parseAddress(text string) (netip.Addr, error) {
	withPort, err := netip.ParseAddrPort(text)
	addr := withPort.Addr()
	if err != nil {
		addr, err = netip.ParseAddr(text)
	}
	return addr.Unmap().WithZone(""), err
}
