// Package release reads the feed in which the latest version is published.
package release

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/mod/semver"

	"waypost/internal/codec"
	"waypost/internal/egress"
	"waypost/internal/fault"
	"waypost/internal/memo"
)

// Feed is a URL whose JSON has a "version", or a "tag_name" as GitHub's latest release does.
type Feed struct {
	address string
	latest  *memo.Cache[string, string]
}

// New returns a feed. The client must reach wherever the operator has said.
func New(client *egress.Client, address string) (*Feed, error) {
	if u, err := url.Parse(address); err != nil || client.CheckURL(u) != nil {
		return nil, errors.New("it must be an HTTP or HTTPS URL without credentials")
	}
	return &Feed{address, memo.New(1, func(ctx context.Context, address string) (string, error) {
		res, err := client.Get(ctx, address, "application/json", egress.Limits{Time: 10 * time.Second, Bytes: 1 << 20, Redirects: 3})
		if err != nil {
			return "", errors.New(egress.Explain(err))
		}
		var entry struct {
			Version string `json:"version"`
			Tag     string `json:"tag_name"`
		}
		if res.Status != http.StatusOK || codec.Unmarshal(codec.TrimBOM(res.Body), &entry) != nil || !semver.IsValid(canonical(cmp.Or(entry.Version, entry.Tag))) {
			return "", fmt.Errorf("it answered %d, and not with a version", res.Status)
		}
		return canonical(cmp.Or(entry.Version, entry.Tag)), nil
	})}, nil
}

func canonical(version string) string {
	return "v" + strings.TrimPrefix(strings.TrimSpace(version), "v")
}

// Latest returns the feed's version, and whether that is later than another.
func (f *Feed) Latest(ctx context.Context, current string) (version string, later bool, err error) {
	if version, err = f.latest.Get(ctx, f.address); err != nil {
		return "", false, fault.Unavailable.New("feed_unreachable", "the release feed cannot be read: %v", err)
	}
	return version[1:], semver.Compare(version, canonical(current)) > 0, nil
}
