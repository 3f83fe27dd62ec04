package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"waypost/httpapi/client"
	"waypost/internal/codec"
)

func (a *app) audit() *cobra.Command {
	var org, actor, action string
	var limit, before int
	cmd := a.asAdmin(&cobra.Command{Use: "audit", Short: "List who approved, blocked, granted, issued or erased what, newest first", Args: cobra.NoArgs},
		func(cmd *cobra.Command, c *client.Client, _ []string) error {
			var log struct {
				Items []map[string]any `json:"items"`
			}
			query := url.Values{"org": {codec.Fold(org)}, "actor": {codec.Fold(actor)}, "action": {codec.Fold(action)}, "limit": {fmt.Sprint(limit)}, "before": {fmt.Sprint(before)}}
			err := c.Do(cmd.Context(), http.MethodGet, "/admin/audit?"+query.Encode(), nil, &log)
			return list(a, log.Items, err, "The log has no such entry.", []string{"NUMBER", "AT", "ORGANISATION", "ACTOR", "ACTION", "SUBJECT", "DETAIL"}, func(e map[string]any) []string {
				text := func(name string) string { s, _ := e[name].(string); return cmp.Or(s, "-") }
				return []string{fmt.Sprintf("%.0f", e["number"]), moment(text("at")), text("org"), text("actor"), text("action"), text("subject"), brief(text("detail"))}
			})
		})
	flags := cmd.Flags()
	flags.StringVar(&org, "org", "", "only what was done in the organisation with this slug")
	flags.StringVar(&actor, "actor", "", "only what this actor did, such as account:ops")
	flags.StringVar(&action, "action", "", "only this action, such as agent.approved")
	flags.IntVar(&limit, "limit", 100, "how many entries to list")
	flags.IntVar(&before, "before", 0, "begin before the entry with this number")
	return cmd
}
