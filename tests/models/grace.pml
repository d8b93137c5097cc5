/*
 * Leases and grace, as in server/warmside_server/coherence/{membership,roster,grace}.py.
 *
 * Promise 1 needs this: while two servers serve, each sends its invalidations to the other. So the model asserts that no
 * server still has a lease when another removes its row, and that none still serves when it has sent its farewell.
 *
 * It follows one server S and the one that removes it, G, from G's arrival at any time. Further servers add nothing: each
 * decides alone to remove S, and S needs the grants of all. Any message may be delayed or lost, so Postgres, Redis and
 * the peer may each be away at any moment. Time moves in ticks, and any number may pass between two steps, which is a
 * pause. S may renew a lease that has lapsed. Defining NO_x takes the condition x out.
 */

#define LEASE 2
#define GRACE 5

/* S's row in Postgres. `beat` only tells whether G has seen its latest value. */
bool row = true, row_names_g, beat_is_new = true
byte row_grace = GRACE

/* S's ticket in Redis: none, or one of a few numbers. */
#define TICKETS 2
byte ticket, tickets_issued, delayed_ticket

/* S */
bool s_is_alive = true, s_knows_g, s_needs_g, s_has_farewell
byte lease = LEASE, grace_left, usable_ticket, newest_ticket
byte renewal, renewal_ticket, renewal_lease  /* A renewal in flight: 1 when sent, 2 when applied. */
bool renewal_names_g, renewal_is_abandoned
bool asking, has_grant, has_ticket  /* A request for grace in flight. */
byte asked_lease

/* G */
bool g_has_joined, g_has_seen_s, in_doubt, condemned, removal_is_current
bool g_has_stopped
byte wait

#define count_down(timer) timer = (timer > 0 -> timer - 1 : 0)

/* Variables that no longer matter are reset, because that saves most of the states. */
inline stop_asking() {
  asking = false; has_grant = false; has_ticket = false; asked_lease = 0
}

inline stop_renewing() {
  renewal_ticket = 0; renewal_lease = 0;
  if
  :: renewal == 1 -> renewal_is_abandoned = true
  :: else -> renewal = 0; renewal_is_abandoned = false; renewal_names_g = false
  fi
}

active proctype clock() {
end:
  do
  :: d_step {
       count_down(lease); count_down(grace_left); count_down(row_grace);
       count_down(renewal_lease); count_down(asked_lease); count_down(wait)
     }
  od
}

active proctype network() {
end:
  do
  :: d_step { ticket -> ticket = 0 }  /* An eviction or a flush. */
  :: d_step { delayed_ticket -> ticket = delayed_ticket; delayed_ticket = 0 }
  :: d_step {
       renewal == 1 && row ->
       renewal = 2; row_names_g = renewal_names_g; row_grace = GRACE; beat_is_new = true; removal_is_current = false;
       if
       :: renewal_is_abandoned -> stop_renewing()
       :: else
       fi
     }
  :: d_step {  /* G's removal is applied, at any time after it was sent. */
       removal_is_current && row ->
       row = false; assert(lease == 0)
     }
  od
}

active proctype S() {
end:
  do
  :: d_step {  /* Its sidecars' leases run on. */
       s_is_alive -> s_is_alive = false; stop_asking(); stop_renewing();
#ifndef NO_NEW_TERM_AFTER_RESTART
       s_knows_g = false; s_needs_g = false; grace_left = 0; usable_ticket = 0; newest_ticket = 0; tickets_issued = 0
#endif
     }
#ifdef NO_NEW_TERM_AFTER_RESTART
  :: d_step { !s_is_alive -> s_is_alive = true }  /* A new process takes over all that the old one knew. */
#endif
  :: d_step { s_is_alive && g_has_joined && !s_knows_g -> s_knows_g = true }

  /* A term that S ends by itself is as good as dead: S removes its own row, and must then use no late grant. */
#ifdef NO_END_OF_TERM
  :: d_step { s_is_alive && row -> lease = 0; row = false }
#endif

  /* Issue a ticket, which Redis acknowledges, or applies later. */
  :: d_step {
       s_is_alive && tickets_issued < TICKETS ->
       tickets_issued++; ticket = tickets_issued; newest_ticket = ticket;
#ifdef NO_TICKET_BEFORE_RENEWAL
       usable_ticket = ticket
#endif
     }
  :: d_step {
       s_is_alive && tickets_issued < TICKETS && !delayed_ticket ->
#ifdef NO_UNIQUE_TICKETS
       delayed_ticket = 1
#else
       tickets_issued++; delayed_ticket = tickets_issued
#endif
     }

  /* Renew in Postgres. */
  :: d_step {
       s_is_alive && (renewal == 0 || renewal_is_abandoned) ->
       renewal = 1; renewal_is_abandoned = false;
       renewal_names_g = s_knows_g; renewal_ticket = newest_ticket; renewal_lease = LEASE;
#ifndef NO_GRANTERS_OF_ATTEMPTS
       s_needs_g = s_needs_g || s_knows_g
#endif
     }
  :: d_step { renewal && !renewal_is_abandoned -> stop_renewing() }
  :: d_step {
       s_is_alive && renewal == 2 && !renewal_is_abandoned ->
       s_needs_g = renewal_names_g; usable_ticket = renewal_ticket;
       lease = (renewal_lease > lease -> renewal_lease : lease);
       grace_left = (renewal_lease > 0 -> GRACE - LEASE + renewal_lease : 0);
       stop_renewing()
     }

  /* Renew by grace. */
  :: d_step {
       s_is_alive && !asking ->
       asking = true; asked_lease = LEASE; has_ticket = false; has_grant = !s_needs_g || s_has_farewell;
#ifdef NO_GRANT
       has_grant = true;
#endif
#ifdef NO_GRANT_AFTER_LAPSE
       has_grant = has_grant || lease == 0;
#endif
#ifdef NO_TICKET_AFTER_LAPSE
       has_ticket = lease == 0;
#endif
     }
#ifdef NO_TICKET
  :: d_step { asking -> has_ticket = true }
#else
  :: d_step { asking && ticket && ticket == usable_ticket -> has_ticket = true }
#endif
  :: d_step { asking -> stop_asking() }
  :: d_step {
       asking && has_grant && has_ticket ->
#ifdef NO_COUNT_FROM_ASKING
       asked_lease = LEASE;
#endif
#ifndef NO_END_OF_GRACE
       asked_lease = (asked_lease > grace_left -> grace_left : asked_lease);
#endif
       lease = (asked_lease > lease -> asked_lease : lease);
       assert(row || lease == 0); stop_asking()
     }
  od
}

inline fenced() {
  in_doubt = false;
#ifndef NO_WAIT_AFTER_FENCE
  wait = LEASE
#endif
}

#ifdef NO_END_OF_REMOVALS
#define may_remove true  /* As if G went on, or came back under the id that S's row names. */
#else
#define may_remove !g_has_stopped
#endif

active proctype G() {
end:
  do
  :: d_step { !g_has_joined -> g_has_joined = true }
  :: d_step {  /* Read the row. */
       g_has_joined && may_remove && row && beat_is_new ->
       beat_is_new = false; g_has_seen_s = true; condemned = false; wait = LEASE;
#ifndef NO_DOUBT
       in_doubt = !row_names_g
#endif
     }
  :: d_step {
#ifdef NO_REFUSAL_AFTER_REMOVAL
       asking && g_has_seen_s ->
#else
       asking && g_has_seen_s && !condemned ->
#endif
       has_grant = true;
#ifndef NO_PROMISE
       wait = LEASE
#endif
     }
  :: d_step { in_doubt -> ticket = 0; fenced() }
  :: d_step { in_doubt && !s_is_alive -> fenced() }
  :: d_step { in_doubt && !beat_is_new && row_grace == 0 -> fenced() }
  :: d_step {
       may_remove && g_has_seen_s && !in_doubt && !condemned && wait == 0 ->
       condemned = true; removal_is_current = !beat_is_new
     }

  /*
   * A clean stop: G stops reading the rows, and dismisses its sidecars. Its farewell arrives at any later time. S then
   * neither asks G for grants nor sends it invalidations.
   */
  :: d_step {
       g_has_seen_s && !g_has_stopped -> g_has_stopped = true;
#ifndef NO_END_OF_REMOVALS
       wait = 0; in_doubt = false
#endif
     }
  :: d_step {
#ifndef NO_STOP_BEFORE_FAREWELL
       g_has_stopped &&
#endif
#ifndef NO_SILENCE_AFTER_REMOVAL
       !condemned &&
#endif
       g_has_seen_s && !s_has_farewell -> s_has_farewell = true; assert(g_has_stopped)
     }
  od
}
