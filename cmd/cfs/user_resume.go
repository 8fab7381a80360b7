package main

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func userResumeCommand() *cobra.Command {
	var all bool
	cmd := aboutServer(&cobra.Command{
		Use:   "resume (USER... | --all)",
		Short: "Let suspended users in again, as after a restore",
		Long: `Let suspended users in again, as after a restore.

They get the keys and rights that the server had then. So first repeat each
cfs user revoke, cfs user rotate and cfs acl set that has been lost.`,
		Example: "  cfs user resume ana ben\n  cfs user resume --all",
		Args:    cobra.ArbitraryArgs,
		PreRunE: func(_ *cobra.Command, args []string) error {
			if all == (len(args) > 0) {
				return cli.Usagef("name the users, whom cfs user list shows, or else give --all")
			}
			return nil
		},
	}, func(cmd *cobra.Command, t *serverTarget, names []string) error {
		users, err := t.users(cmd.Context())
		if err != nil {
			return err
		}
		resumed := []listedUser{}
		request := &pb.ResumeUsersRequest{Users: names}
		for _, user := range users {
			if user.Suspended && all {
				request.Users = append(request.Users, user.Name)
			}
			if user.Suspended && (all || slices.Contains(names, user.Name)) {
				user.Suspended = false
				resumed = append(resumed, user)
			}
		}
		if _, err := t.accounts().ResumeUsers(cmd.Context(), request); err != nil {
			return err
		}
		return report(t.target, resumed, func() {
			if len(resumed) > 0 {
				t.showUsers(resumed)
			}
			t.printf("Resumed %s.\n", count(len(resumed), "user"))
		})
	})
	cmd.Flags().BoolVar(&all, "all", false, "resume everyone who is suspended")
	return cmd
}
