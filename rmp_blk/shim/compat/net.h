/* SPDX-License-Identifier: GPL-2.0 */
/* Making a socket and sending on it, on every kernel. */
#include <net/sock.h>

/* Without it, pages are copied. */
#ifdef MSG_SPLICE_PAGES
#define MSG_KEEP_PAGES MSG_SPLICE_PAGES
#else
#define MSG_KEEP_PAGES 0
#endif

/* The socket holds a reference to its namespace, as its timers may outlive it. */
static int create_tcp_socket(struct net *net, int family, struct socket **socket)
{
#ifdef RMP_HAVE_SK_NET_REFCNT_UPGRADE
	int error = sock_create_kern(net, family, SOCK_STREAM, IPPROTO_TCP, socket);

	if (!error)
		sk_net_refcnt_upgrade((*socket)->sk);
	return error;
#else
	/* Only one that is not marked as the kernel's does. Its maker is still a kernel thread. */
	return __sock_create(net, family, SOCK_STREAM, IPPROTO_TCP, socket, false);
#endif
}

/* Reclaim may interrupt a task that is using its fragment. Older kernels go by sk_allocation. */
static void avoid_task_frag(struct sock *sk)
{
#ifdef RMP_HAVE_TASK_FRAG_FLAG
	sk->sk_use_task_frag = false;
#endif
}
