package group

import (
	"cmp"
	"slices"
	"strings"

	"waypost/internal/codec"
	"waypost/internal/fault"
)

// A group with a scheme has a chain of signed states.
const (
	Signed = "signed_public" // its posts are signed
	Secret = "mls_encrypted" // its members' nodes share a secret for each epoch
)

// Who may post, if not every member.
const (
	byAnyone = "moderated_public"
	byAdmins = "admin_only"
)

const maxTags = 16

// Charter is a group's settings along five axes. In an Edit, what is empty stays as it is.
type Charter struct {
	Discoverability string `json:"discoverability,omitzero" enum:"hidden,listed_to_contacts,public_directory"`
	Admission       string `json:"admission,omitzero" enum:"invite_only,request_access,open_join"`
	Confidentiality string `json:"confidentiality,omitzero" enum:"mls_encrypted,signed_public" doc:"Absent for a group that has been given neither."`
	Reading         string `json:"read_access,omitzero" enum:"members_only,public"`
	Writing         string `json:"write_access,omitzero" enum:"members_only,moderated_public,admin_only"`
}

// Charter returns the settings in that form.
func (s *Settings) Charter() Charter {
	c := Charter{"hidden", "invite_only", s.Scheme, "members_only", cmp.Or(s.Writers, "members_only")}
	if s.Public {
		c.Discoverability = "public_directory"
	} else if s.Contacts {
		c.Discoverability = "listed_to_contacts"
	}
	if s.Policy == Open {
		c.Admission = "open_join"
	} else if s.Policy != Closed || s.Reviewed {
		c.Admission = "request_access"
	}
	if s.OpenReading {
		c.Reading = "public"
	}
	return c
}

func (c *Charter) apply(s *Settings) error {
	if d := c.Discoverability; d != "" {
		s.Public, s.Contacts, s.Visible = d == "public_directory", d == "listed_to_contacts", false
	}
	if c.Admission == "open_join" {
		s.Policy = Open
	} else if c.Admission != "" {
		s.Policy, s.Reviewed = Closed, c.Admission == "request_access"
	}
	if c.Reading != "" {
		s.OpenReading = c.Reading == "public"
	}
	if c.Writing != "" {
		s.Writers = strings.TrimPrefix(c.Writing, "members_only")
	}
	if s.Scheme = cmp.Or(c.Confidentiality, s.Scheme); !slices.Contains([]string{"", Signed, Secret}, s.Scheme) || !slices.Contains([]string{"", byAnyone, byAdmins}, s.Writers) {
		return fault.InvalidField("policy", "has a confidentiality or write_access that this node does not know")
	}
	return nil
}

func tidyTags(tags []string) (tidied []string, err error) {
	for _, tag := range tags {
		if tag = codec.Fold(tag); len(tag) > 64 || len(tags) > maxTags {
			return nil, fault.InvalidField("tags", "are at most %d, of 64 bytes each", maxTags)
		} else if tag != "" && !slices.Contains(tidied, tag) {
			tidied = append(tidied, tag)
		}
	}
	return tidied, nil
}
