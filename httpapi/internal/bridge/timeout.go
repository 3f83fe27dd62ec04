package bridge

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"waypost/httpapi/internal/rest"
	"waypost/internal/fault"
)

const (
	defaultTimeout = time.Minute
	maxTimeout     = 300 * time.Second
	// Unlike the longest Duration, this can be added to a time.
	noTimeout = 100 * 365 * 24 * time.Hour
)

// timeout returns how long a send may block, given its X-A2A-Timeout and the operator's default, if there is one.
func timeout(header string, usual time.Duration, anonymous bool) (time.Duration, error) {
	usual = min(cmp.Or(usual, defaultTimeout), noTimeout)
	seconds, err := strconv.ParseFloat(header, 64)
	switch none := strings.EqualFold(header, "none"); {
	case header == "":
		return usual, nil
	case none && anonymous: // only the operator can let a stranger hold a connection for longer
		return max(usual, maxTimeout), nil
	case none:
		return noTimeout, nil
	case err == nil && seconds >= 0:
		return rest.Seconds(min(seconds, maxTimeout.Seconds())), nil
	}
	return 0, fault.Invalid.New("invalid_field", "X-A2A-Timeout must be seconds, or none")
}
