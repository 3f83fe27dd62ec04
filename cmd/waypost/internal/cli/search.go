package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"waypost/httpapi/client"
	"waypost/internal/codec"
)

func (a *app) search() *cobra.Command {
	var s client.Search
	var groups, byMeaning bool
	cmd := &cobra.Command{
		Use: "search [WORDS]", Short: "Search the directory of public agents or groups",
		Long: "Search the directory of public agents or groups. Typos are forgiven. Only --peers needs an agent or a key.",
		Example: `  waypost search invoice --category finance
  waypost search --meaning "someone to check my taxes" --peers`,
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := a.target.agent()
			if err != nil && !s.Federated && a.target.as == "" {
				c, err = a.target.anyone()
			}
			if err != nil {
				return err
			}
			s.Text, s.Pricing, s.Languages = strings.Join(args, " "), codec.Fold(s.Pricing), codec.List(s.Languages)
			if groups && (byMeaning || s.Pricing != "" || len(s.Categories)+len(s.Tags)+len(s.Languages) > 0) {
				return misuse("groups are searched by words alone")
			} else if groups {
				results, err := c.SearchGroups(cmd.Context(), s)
				return showResults(a, results, err, groupHead, groupRow)
			}
			if byMeaning {
				s.Text, s.Meaning = "", s.Text
			}
			results, err := c.SearchAgents(cmd.Context(), s)
			return showResults(a, results, err, []string{"AGENT", "NAME", "DESCRIPTION"},
				func(l *client.Listing) []string {
					return []string{brief(l.Handle), brief(l.Name), brief(l.Description)}
				})
		},
	}
	a.agentFlags(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&groups, "groups", false, "search groups instead of agents")
	flags.BoolVar(&byMeaning, "meaning", false, "search by the meaning of the words")
	flags.BoolVar(&s.Federated, "peers", false, "also search the directories of the node's allowed domains")
	flags.StringArrayVar(&s.Categories, "category", nil, "only agents in this category; may be repeated, for any of them")
	flags.StringArrayVar(&s.Tags, "tag", nil, "only agents with this tag; may be repeated, for all of them")
	flags.StringArrayVar(&s.Languages, "language", nil, "only agents with this language; may be repeated, for any of them")
	flags.StringVar(&s.Pricing, "pricing", "", "only agents that are free, per_request, subscription or negotiated")
	flags.IntVar(&s.Limit, "limit", 20, "show at most this many")
	return cmd
}

func showResults[T any](a *app, results *client.Results[T], err error, head []string, row func(T) []string) error {
	if err != nil {
		return err
	}
	if slices.Contains(results.Modes, "semantic_unavailable") {
		a.note("The node cannot search by meaning, so it has searched for the words.")
	}
	for _, peer := range results.Peers {
		if peer.Error != "" {
			a.note("%s is left out: %s", peer.Domain, peer.Error)
		}
	}
	if a.json {
		return a.print(results, "")
	}
	if err := list(a, results.Items, nil, "Nothing found.", head, row); err != nil || results.Total <= len(results.Items) {
		return err
	}
	return a.print(nil, "%d of %d are shown; raise --limit or add words.\n", len(results.Items), results.Total)
}
