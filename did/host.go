package did

import (
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"waypost/internal/egress"
	"waypost/internal/fault"
)

// Host is a domain name with an optional port: lower case, in ASCII, without a
// final dot or its scheme's default port.
type Host struct {
	name string
	port uint16
}

var domainNames = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.VerifyDNSLength(true), idna.CheckHyphens(false))

// ParseHost parses "example.com" or "example.com:8443". It refuses IP addresses,
// as the did:web specification does.
func ParseHost(s string) (Host, error) {
	invalid := func(why string) (Host, error) {
		return Host{}, fault.Invalid.New("invalid_domain", "%.80q is not a domain: %s", s, why)
	}
	if len(s) > 1024 {
		return invalid("it is too long")
	}
	if !utf8.ValidString(s) { // IDNA would encode the stray bytes, as a name that it then refuses
		return invalid("it is not UTF-8")
	}
	if strings.Contains(s, "/") {
		return invalid("give the name alone, without scheme or path")
	}
	name, port, hasPort := strings.Cut(strings.TrimSpace(s), ":")
	name, err := domainNames.ToASCII(strings.TrimSuffix(name, "."))
	labels := strings.Split(name, ".")
	for _, label := range labels {
		if err != nil || label == "" || label[0] == '-' || label[len(label)-1] == '-' {
			return invalid("it needs labels of letters, digits and inner hyphens")
		}
	}
	if last := labels[len(labels)-1]; last[0] >= '0' && last[0] <= '9' {
		return invalid("an IP address cannot be one; for this machine, use localhost")
	}
	host := Host{name: name}
	if !hasPort {
		return host, nil
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 {
		return invalid("its port must be from 1 to 65535")
	}
	if host.port = uint16(number); host.Port() == (Host{name: name}).Port() {
		host.port = 0
	}
	return host, nil
}

// Name returns the host without its port.
func (h Host) Name() string { return h.name }

// Port returns the port that the host is reached on.
func (h Host) Port() int {
	switch {
	case h.port != 0:
		return int(h.port)
	case h.Local():
		return 80
	}
	return 443
}

// Local reports whether h is localhost or a name under it.
func (h Host) Local() bool { return egress.IsLocalName(h.name) }

// Origin returns the host's base URL: plain HTTP for a local host, otherwise HTTPS.
func (h Host) Origin() string {
	if h.Local() {
		return "http://" + h.String()
	}
	return "https://" + h.String()
}

// Covers reports whether other is h or a subdomain of it, comparing whole labels.
// A host without a port covers every port.
func (h Host) Covers(other Host) bool {
	return (other.name == h.name || strings.HasSuffix(other.name, "."+h.name)) && (h.port == 0 || h.port == other.port)
}

func (h Host) String() string {
	if h.port == 0 {
		return h.name
	}
	return h.name + ":" + strconv.Itoa(int(h.port))
}
