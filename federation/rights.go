package federation

import (
	"slices"

	"waypost/internal/fault"
)

const anything = "*"

// Permission allows some verbs on some resources. In each list, * stands for all.
type Permission struct {
	Groups    []string `json:"api_groups" minItems:"1" maxItems:"16" doc:"The only group is api."`
	Resources []string `json:"resources" minItems:"1" maxItems:"32"`
	Verbs     []string `json:"verbs" minItems:"1" maxItems:"16"`
}

func (p Permission) allows(verb, resource string) bool {
	has := func(list []string, word string) bool {
		return slices.Contains(list, word) || slices.Contains(list, anything)
	}
	return has(p.Groups, "api") && has(p.Resources, resource) && has(p.Verbs, verb)
}

func permit(resource string, verbs ...string) Permission {
	return Permission{Groups: []string{"api"}, Resources: []string{resource}, Verbs: verbs}
}

var everything = []Permission{permit(anything, anything)}

// A grant holds in one organisation, or with no orgID in all of them and for the node itself.
type grant struct {
	orgID       string
	permissions []Permission
}

// May reports whether the caller may do something in an organisation, or for "" to the node itself.
func (p *Principal) May(verb, resource, orgID string) bool {
	return slices.ContainsFunc(p.grants, func(g grant) bool {
		return (g.orgID == "" || g.orgID == orgID) && slices.ContainsFunc(g.permissions, func(p Permission) bool { return p.allows(verb, resource) })
	})
}

// Must refuses a caller that may not.
func (p *Principal) Must(verb, resource, orgID string) error {
	if p.May(verb, resource, orgID) {
		return nil
	}
	needed := "the node's admin key"
	if orgID != "" {
		needed += ", the organisation's own key"
	}
	kind, code := fault.Forbidden, "admin_required"
	if p.Anonymous() {
		kind, code = fault.Unauthenticated, "credential_required"
	}
	return kind.New(code, "this needs %s or a role that may %s %s", needed, verb, resource)
}

// Scopes returns the organisations in which the caller may do something, or just "" if it may in all. It refuses one that may in none.
func (p *Principal) Scopes(verb, resource string) (orgIDs []string, err error) {
	if p.May(verb, resource, "") {
		return []string{""}, nil
	}
	for _, g := range p.grants {
		if p.May(verb, resource, g.orgID) && !slices.Contains(orgIDs, g.orgID) {
			orgIDs = append(orgIDs, g.orgID)
		}
	}
	if orgIDs == nil {
		return nil, p.Must(verb, resource, p.OrgID())
	}
	return orgIDs, nil
}

// mustHold keeps the caller from handing out, withdrawing or taking over a right that it lacks. Only * covers *.
func (p *Principal) mustHold(grants ...grant) error {
	for _, g := range grants {
		for _, permission := range g.permissions {
			for _, resource := range permission.Resources {
				for _, verb := range permission.Verbs {
					if permission.allows(verb, resource) && !p.May(verb, resource, g.orgID) {
						return fault.Forbidden.New("right_lacking", "no one can grant, withdraw or take over a right that they lack, and this caller may not %s %s there", verb, resource)
					}
				}
			}
		}
	}
	return nil
}
