package did

import (
	"net/url"
	"strings"

	"github.com/google/uuid"

	"waypost/internal/fault"
)

const (
	webPrefix = "did:web:"
	maxLength = 1024
)

// notIDChar reports whether a path segment may not hold a character (DID Core §3.1), apart from what follows a percent sign.
func notIDChar(c rune) bool {
	return (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') && c != '.' && c != '_' && c != '-' && c != '%'
}

// Web is a did:web identifier. The zero value is none.
type Web struct {
	host Host
	path string // each segment with its leading colon
}

// ParseWeb parses a did:web identifier that has no fragment.
func ParseWeb(s string) (Web, error) {
	invalid := func(why string) (Web, error) {
		return Web{}, fault.Invalid.New("invalid_did", "%.120q is not a did:web identifier: %s", s, why)
	}
	rest, ok := strings.CutPrefix(s, webPrefix)
	if !ok {
		return invalid("it must begin with " + webPrefix)
	}
	if len(s) > maxLength {
		return invalid("it is longer than 1024 bytes")
	}
	// Split before decoding: "%3A" is a port, a bare colon begins the path.
	segments := strings.Split(rest, ":")
	for _, segment := range segments {
		decoded, err := url.PathUnescape(segment)
		if err != nil || strings.ContainsFunc(segment, notIDChar) || strings.Trim(decoded, ".") == "" || strings.ContainsAny(decoded, `/\`) {
			return invalid("a part is empty or has a character that is not allowed")
		}
	}
	host, err := ParseHost(strings.Replace(strings.ToLower(segments[0]), "%3a", ":", 1))
	if err != nil {
		return invalid(err.Error())
	}
	return Web{host: host, path: rest[len(segments[0]):]}, nil
}

// ParseKeyID parses a DID with an optional fragment that names one of its keys.
func ParseKeyID(s string) (id Web, fragment string, err error) {
	s, fragment, _ = strings.Cut(s, "#")
	id, err = ParseWeb(s)
	return id, fragment, err
}

// Root returns the identifier of a host itself.
func Root(host Host) Web { return Web{host: host} }

// Host returns the host that serves the identifier's document.
func (w Web) Host() Host { return w.host }

// DocumentURL returns where the identifier's document is served.
func (w Web) DocumentURL() string {
	if w.path == "" {
		return w.host.Origin() + "/.well-known/did.json"
	}
	return w.host.Origin() + strings.ReplaceAll(w.path, ":", "/") + "/did.json"
}

// UUID returns the version 5 UUID of the identifier in the URL namespace, which
// is the same on every node.
func (w Web) UUID() string { return uuid.NewSHA1(uuid.NameSpaceURL, []byte(w.String())).String() }

// IsZero reports whether w is the zero value.
func (w Web) IsZero() bool { return w == Web{} }

func (w Web) String() string {
	if w.IsZero() {
		return ""
	}
	return webPrefix + strings.Replace(w.host.String(), ":", "%3A", 1) + w.path
}

// MarshalText implements encoding.TextMarshaler.
func (w Web) MarshalText() ([]byte, error) { return []byte(w.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (w *Web) UnmarshalText(text []byte) (err error) {
	*w, err = ParseWeb(string(text))
	return err
}
