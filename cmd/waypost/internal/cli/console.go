package cli

import (
	"context"
	"net/http"

	"github.com/spf13/cobra"

	"waypost/httpapi/client"
)

type loginLink struct {
	URL       string `json:"url"`
	ExpiresAt string `json:"expires_at"`
}

func linkFrom(ctx context.Context, admin *client.Client) (link loginLink, err error) {
	err = admin.Do(ctx, http.MethodPost, "/admin/links", nil, &link)
	return link, err
}

func (a *app) console() *cobra.Command {
	return a.asAdmin(&cobra.Command{
		Use: "console", Short: "Print a link that logs a browser in to the console", Args: cobra.NoArgs,
		Long: "Print a link that logs one browser in to the console, as the node's administrator.\nIt works once, within an hour.",
	}, func(cmd *cobra.Command, c *client.Client, _ []string) error {
		link, err := linkFrom(cmd.Context(), c)
		if err != nil {
			return err
		}
		return a.print(link, "%s\n", link.URL)
	})
}
